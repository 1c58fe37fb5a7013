"""Reconstructions without a prior. They start the solver, tell it the image's scale, and serve as comparison."""

import torch
from torch import Tensor

from jointrecon_torch.model.channel import Channel
from jointrecon_torch.operators.conjugate_gradients import conjugate_gradients
from jointrecon_torch.tensors import last_axes, safe_divide


def plain_reconstruction(channel: Channel, iterations: int = 30) -> Tensor:
    """MLEM for counts, and least squares by conjugate gradients for Gaussian data, stopped early.

    For single-coil Cartesian MRI this is zero filling, which one iteration reaches.
    """
    if channel.fidelity.counted:
        return mlem(channel, iterations)
    image = _least_squares(channel, iterations)
    return image.real.clamp(min=0) if channel.nonnegative else image


def mlem(channel: Channel, iterations: int, start: Tensor | None = None) -> Tensor:
    """MLEM with the channel's whole model, from a flat image or from an earlier iterate `start`."""
    operator, fidelity = channel.operator, channel.fidelity
    sensitivity = operator.adjoint(fidelity.data.new_ones(operator.data_shape))
    if sensitivity.is_complex():
        raise ValueError(f"Counts need a real operator, but {type(operator).__name__} is complex. Use Gaussian.")
    sensitivity = sensitivity.abs()
    counts = fidelity.data.sum(last_axes(len(operator.data_shape))).reshape(*channel.batch, *[1] * len(channel.shape))
    whole = sensitivity.sum(last_axes(len(channel.shape)), keepdim=True)
    image = safe_divide(counts, whole) * (sensitivity > 0) if start is None else start
    for _ in range(iterations):
        mean = fidelity.mean(operator(image))
        # A floor, since a mean that only rounding keeps from 0 would overflow the ratio or its derivative.
        floor = 1e-6 * mean.detach().amax(last_axes(len(operator.data_shape)), keepdim=True)
        ratio = safe_divide(fidelity.data, torch.maximum(mean, floor))
        image = image * safe_divide(operator.adjoint(ratio).clamp(min=0), sensitivity)
    return image


def _least_squares(channel: Channel, iterations: int) -> Tensor:
    operator, signal, weights = channel.operator, channel.fidelity.signal, channel.fidelity.entry_weights
    if (density := operator.sample_weights()) is not None:
        weights = density if weights is None else weights * density

    def normal(image: Tensor) -> Tensor:
        return operator.gram(image) if weights is None else operator.adjoint(weights * operator(image))

    right = operator.adjoint(signal if weights is None else weights * signal)
    return conjugate_gradients(normal, right, iterations, len(channel.shape))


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
