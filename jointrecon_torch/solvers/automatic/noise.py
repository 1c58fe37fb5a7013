"""What the data say about their own noise."""

import math

import torch
from torch import Tensor

from jointrecon_torch.model.fidelities import Poisson
from jointrecon_torch.solvers.inner.data_term import DataTerm
from jointrecon_torch.tensors import safe_divide, squared_magnitude

_MEDIAN_OF_SQUARED_NORMAL = 0.4549

_NOISE_FLOOR = 1e-3
"""Relative to the data. Exact data count as this noisy, which keeps what is derived from the noise finite."""


def dispersion(data: DataTerm) -> Tensor:
    """Each case's φ in: variance = φ · mean for counts, and φ / weight for Gaussian data. Shaped like the data.

    Counts that are whole multiples of one unit have that unit as their φ. Otherwise it is a robust estimate
    from the differences of neighbouring entries, which whatever is left of the signal makes too large.
    """
    channel = data.channel
    fidelity, ndim = channel.fidelity, len(channel.operator.data_shape)
    if isinstance(fidelity, Poisson):
        weights = safe_divide(1, fidelity.data)
    else:
        weights = torch.ones_like(channel.data.real) if fidelity.weights is None else fidelity.weights
    weights = (weights * data.seen).expand(channel.data.shape)
    found = []
    for values, weight in zip(
        *(t.detach().reshape(-1, *t.shape[-ndim:]) for t in (channel.data, weights)), strict=True
    ):
        values, weight = values[weight > 0], weight[weight > 0]
        unit = _unit(values) if isinstance(fidelity, Poisson) else None
        found.append(_roughness(values, weight) if unit is None else unit)
    return torch.stack(found).reshape(*channel.batch, *[1] * ndim)


def _unit(counts: Tensor) -> Tensor | None:
    levels = counts.unique()
    if not len(levels):
        return None
    unit = levels.diff(prepend=levels.new_zeros(1)).min()
    unit = levels[0] / (levels[0] / unit).round()
    multiples = levels / unit
    return unit if multiples[-1] < 1e5 and (multiples - multiples.round()).abs().max() < 0.02 else None


def _roughness(values: Tensor, weights: Tensor) -> Tensor:
    if len(values) < 2 or not values.any():
        return weights.new_ones(())
    squares = squared_magnitude(values.diff()) / (1 / weights[1:] + 1 / weights[:-1])
    blocks = squares.tensor_split(min(max(len(squares) // 256, 1), 32))
    # The calmest stretch has least signal in it: the rim of k-space, say.
    calmest = torch.stack([block.median() for block in blocks]).min()
    variance = calmest / (math.log(2) if values.is_complex() else _MEDIAN_OF_SQUARED_NORMAL)
    return variance.maximum(_NOISE_FLOOR**2 * (weights * squared_magnitude(values)).mean())


def curvature(data: DataTerm, image: Tensor) -> Tensor:
    """The expected second derivative of H at K `image`, entry by entry: φ over the variance."""
    fidelity = data.channel.fidelity
    if not isinstance(fidelity, Poisson):
        return data.seen.to(image.dtype.to_real()) * (1 if fidelity.weights is None else fidelity.weights)
    mean = data.channel.operator(image) + fidelity.background
    axes = tuple(range(len(data.channel.batch), mean.ndim))
    # Lines that all but miss the object would otherwise outweigh the rest.
    typical = safe_divide(mean.square().sum(axes, keepdim=True), mean.sum(axes, keepdim=True))
    return safe_divide(data.seen, mean.maximum(0.2 * typical))


def white_noise(like: Tensor, seed: int = 0) -> Tensor:
    """Standard normal values, the same at each call, without touching the global generator."""
    generator = torch.Generator(like.device).manual_seed(seed)
    return torch.randn(like.shape, dtype=like.dtype, device=like.device, generator=generator)


def noise_in_gradient(data: DataTerm, image: Tensor, seed: int = 0) -> Tensor:
    """A sample of what noise adds to the data term's gradient Kᴴ∇H, near `image`. The same draw for each case."""
    channel = data.channel
    one_case = channel.data[(0,) * len(channel.batch)]
    return channel.back_project((dispersion(data) * curvature(data, image)).sqrt() * white_noise(one_case, seed))
