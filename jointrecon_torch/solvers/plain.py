"""Reconstructions without a prior. They start the solver, tell it the image's scale, and serve as comparison."""

import torch
from torch import Tensor

from jointrecon_torch.model.channel import Channel
from jointrecon_torch.model.fidelities import Poisson
from jointrecon_torch.tensors import last_axes, safe_divide, squared_magnitude


def plain_reconstruction(channel: Channel, iterations: int = 30) -> Tensor:
    """MLEM for counts, and least squares by conjugate gradients for Gaussian data, stopped early.

    For single-coil Cartesian MRI this is zero filling, which one iteration reaches.
    """
    if isinstance(channel.fidelity, Poisson):
        return _mlem(channel, channel.fidelity, iterations)
    image = _least_squares(channel, channel.fidelity.weights, iterations)
    return image.real.clamp(min=0) if channel.nonnegative else image


def _per_case(channel: Channel, image: Tensor) -> Tensor:
    return image.sum(last_axes(len(channel.shape)), keepdim=True)


def _mlem(channel: Channel, fidelity: Poisson, iterations: int) -> Tensor:
    operator = channel.operator
    sensitivity = operator.adjoint(fidelity.data.new_ones(operator.data_shape))
    if sensitivity.is_complex():
        raise ValueError(f"Counts need a real operator, but {type(operator).__name__} is complex. Use Gaussian.")
    sensitivity = sensitivity.abs()
    counts = fidelity.data.sum(last_axes(len(operator.data_shape))).reshape(*channel.batch, *[1] * sensitivity.ndim)
    image = safe_divide(counts, sensitivity.sum()) * (sensitivity > 0)
    for _ in range(iterations):
        mean = operator(image) + fidelity.background
        # A floor, since a mean that only rounding keeps from 0 would overflow the ratio or its derivative.
        floor = 1e-6 * mean.detach().amax(last_axes(len(operator.data_shape)), keepdim=True)
        ratio = safe_divide(fidelity.data, torch.maximum(mean, floor))
        image = image * safe_divide(operator.adjoint(ratio).clamp(min=0), sensitivity)
    return image


def _least_squares(channel: Channel, weights: Tensor | None, iterations: int) -> Tensor:
    operator = channel.operator
    density = operator.sample_weights()
    if density is not None:
        weights = density if weights is None else weights * density
    residual = operator.adjoint(channel.data if weights is None else weights * channel.data)
    # In units of the largest value, so that squares neither overflow nor vanish.
    unit = residual.detach().abs().amax(last_axes(len(channel.shape)), keepdim=True)
    direction = residual = safe_divide(residual, unit)
    image = torch.zeros_like(residual)
    energy = initial = _per_case(channel, squared_magnitude(residual))
    for _ in range(iterations):
        curved = operator.gram(direction) if weights is None else operator.adjoint(weights * operator(direction))
        curvature = _per_case(channel, (direction.conj() * curved).real)
        # Steps on a residual that is only rounding would leave the range of the adjoint.
        step = safe_divide(energy, curvature * (energy > 1e-9 * initial))
        image, residual = image + step * direction, residual - step * curved
        previous, energy = energy, _per_case(channel, squared_magnitude(residual))
        direction = residual + safe_divide(energy, previous) * direction
    return image * unit


def image_scale(image: Tensor, ndim: int) -> Tensor:
    """The typical contrast of each case, `(*batch, 1, ...)`: its pixels' distance from their mean, weighted by itself.

    It is proportional to the image, so that steps taken from it keep the method's scale invariance. It is 1 for
    an image of zeros.
    """
    axes = last_axes(ndim)
    peak = image.detach().abs().amax(axes, keepdim=True)
    relative = safe_divide(image, peak)
    distance = (relative - relative.mean(axes, keepdim=True)).abs() + 0.01 * relative.abs()
    scale = peak * safe_divide(distance.square().sum(axes, keepdim=True), distance.sum(axes, keepdim=True))
    return torch.where(scale > 0, scale, 1)
