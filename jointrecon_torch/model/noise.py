"""What the data say about their own noise."""

import functools
import math
from dataclasses import dataclass, replace
from typing import Self

import torch
from torch import Tensor

from jointrecon_torch._core.tensors import safe_sqrt, squared_magnitude
from jointrecon_torch.model.channel import Channel
from jointrecon_torch.model.correlation import Correlation, correlation_of
from jointrecon_torch.model.fidelities import Poisson
from jointrecon_torch.operators.spectrum import probe

_MEDIAN_OF_SQUARED_NORMAL = 0.4549

_NOISE_FLOOR = 1e-3
"""Relative to the data. Exact data count as this noisy, which keeps what is derived from the noise finite."""

_BLOCK, _BLOCKS = 256, 32
"""The median of 256 squares is good to a seventh, and the least of 32 such medians is a quarter too low at worst."""


@dataclass(frozen=True)
class Noise:
    """The noise of a channel, in the entries that are `seen`: those that depend on the image."""

    channel: Channel
    seen: Tensor
    count_size: float | None = None
    """For counts: their φ, unless they are plainly whole multiples of another unit."""

    @classmethod
    @torch.no_grad()
    def of(cls, channel: Channel) -> Self:
        """For a channel of which it is not known yet which entries are seen."""
        operator, data = channel.operator, channel.data
        if (seen := operator.sampled()) is None or operator.nonnegative_entries:
            seen = operator(probe(channel.shape, data.real.dtype, data.device)) != 0
        return cls(channel, seen.expand(data.shape))

    @functools.cached_property
    def dispersion(self) -> Tensor:
        """Each case's φ in: variance = φ · mean for counts, and φ / weight for Gaussian data. Shaped like the data.

        Counts that are whole multiples of one unit have that unit as their φ. Otherwise it is a robust estimate
        from the differences of neighbouring entries, which whatever is left of the signal makes too large.
        """
        channel, seen = self.channel, self.seen
        fidelity, ndim = channel.fidelity, len(channel.operator.data_shape)
        if channel.operator.default_subsets > 1 and ndim > 1:
            # A part of a whole scanner's views tells as much, and sorting them all would take seconds.
            subset = channel.operator.subsets(channel.operator.default_subsets)[0]
            fidelity, seen = channel.restricted_to(subset).fidelity, subset.of(seen)
        weights = (fidelity.inverse_variance() * seen).expand(fidelity.data.shape)
        cases = (tensor.reshape(-1, *tensor.shape[-ndim:]) for tensor in (fidelity.data, weights))
        found = []
        for values, weight in zip(*cases, strict=True):
            values, weight = values[weight > 0], weight[weight > 0]
            known = fidelity.known_dispersion(values)
            if self.count_size is not None and not _plainly_other(known, self.count_size, values):
                known = weight.new_tensor(self.count_size)
            found.append(_roughness(values, weight) if known is None else known)
        return torch.stack(found).reshape(*channel.batch, *[1] * ndim)

    @functools.cached_property
    def correlations(self) -> list[Correlation | None]:
        """For each case whose data are an image with correlated or uneven noise, that noise."""
        channel = self.channel
        cases = channel.data.detach().reshape(-1, *channel.operator.data_shape)
        if not channel.operator.gives_image or channel.fidelity.counted or cases.is_complex():
            return [None] * len(cases)
        weights = channel.fidelity.inverse_variance().detach().expand(channel.data.shape).reshape(len(cases), -1)
        calmest = (self.dispersion.flatten() / weights.mean(-1)).tolist()
        with torch.no_grad():
            operators = map(channel.operator.of_case, channel.indices())
            return list(map(correlation_of, cases, operators, calmest))

    @functools.cached_property
    def effective_dispersion(self) -> Tensor:
        """`dispersion`, or for correlated noise that of white noise which misleads as much."""
        if not any(self.correlations):
            return self.dispersion
        data, weights = self.channel.data.detach(), self.channel.fidelity.inverse_variance().detach()
        cases = (tensor.reshape(len(self.correlations), -1) for tensor in (weights.expand(data.shape), data.abs()))
        found = [
            white if noise is None else noise.white_equivalent * (weight * mass).sum() / mass.sum()
            for noise, white, weight, mass in zip(self.correlations, self.dispersion.flatten(), *cases, strict=True)
        ]
        return torch.stack(found).reshape(self.dispersion.shape)

    @property
    def weights(self) -> Tensor:
        """What turns H's terms into the negative log-likelihood: 1 / φ, and 0 for the entries that are not seen."""
        weights, data = self.seen / self.effective_dispersion, self.channel.data.detach()
        if not any(self.correlations):
            return weights
        pairs = zip(self.correlations, data.reshape(-1, *self.channel.operator.data_shape), strict=True)
        profiles = [torch.ones_like(image) if own is None else own.profile(image) for own, image in pairs]
        return weights / torch.stack(profiles).reshape(data.shape)

    def condensed(self, image: Tensor) -> Self | None:
        """The same for the `condensed` operator's counts, if one case's counts have one."""
        channel = self.channel
        if type(channel.fidelity) is not Poisson or not (found := channel.operator.condensed(image)):
            return None
        background = found.summed(channel.fidelity.background.expand(channel.data.shape))
        own = replace(channel, operator=found.operator, fidelity=Poisson(found.summed(channel.data), background))
        seen = found.summed(self.seen.expand(channel.data.shape).view(torch.uint8)) > 0
        return replace(self, channel=own, seen=seen, count_size=self.dispersion.item())

    def curvature(self, image: Tensor) -> Tensor:
        """The expected second derivative of H at K `image`, entry by entry: φ over the variance."""
        operator = self.channel.operator
        return self.seen * self.channel.fidelity.curvature(lambda: operator(image), len(operator.data_shape))

    def force(self, image: Tensor, seed: int = 0) -> Tensor:
        """A sample of what noise adds to the data's force Kᴴ∇H, near `image`. The same draw for each case."""
        one_case = self.channel.data[(0,) * len(self.channel.batch)]
        spread = safe_sqrt(self.dispersion * self.curvature(image))
        return self.channel.back_project(spread * white_noise(one_case, seed))


def _plainly_other(unit: Tensor | None, expected: float, counts: Tensor) -> bool:
    """Counts with a small number added are multiples of that, but most of their levels are not one of it apart."""
    if unit is None or abs(float(unit) / expected - 1) < 0.1:
        return False
    steps = counts.detach().unique().diff()
    return not len(steps) or bool(steps.median() < 1.5 * unit)


def _roughness(values: Tensor, weights: Tensor) -> Tensor:
    if len(values) < 2 or not values.any():
        return weights.new_ones(())
    squares = squared_magnitude(values.diff()) / (1 / weights[1:] + 1 / weights[:-1])
    blocks = squares.tensor_split(min(max(len(squares) // _BLOCK, 1), _BLOCKS))
    # The calmest stretch has least signal in it: the rim of k-space, say.
    calmest = torch.stack([block.median() for block in blocks]).min()
    variance = calmest / (math.log(2) if values.is_complex() else _MEDIAN_OF_SQUARED_NORMAL)
    return variance.maximum(_NOISE_FLOOR**2 * (weights * squared_magnitude(values)).mean())


def white_noise(like: Tensor, seed: int = 0) -> Tensor:
    """Standard normal values, the same at each call, without touching the global generator."""
    generator = torch.Generator(like.device).manual_seed(seed)
    return torch.randn(like.shape, dtype=like.dtype, device=like.device, generator=generator)
