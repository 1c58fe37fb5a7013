"""Edge fields q that come from outside a channel: from a known image, or from a channel of another kind."""

import torch
from torch import Tensor

from jointrecon_torch._core.tensors import last_axes, safe_divide, safe_sqrt, squared_magnitude
from jointrecon_torch.operators.blur import gaussian_blur
from jointrecon_torch.operators.gradient import Gradient

_EDGE_FRACTION = 0.02
"""Differences from this fraction of a known image's largest one count as edges. Chosen on BrainWeb slices."""

_ABOVE_NOISE = 2.5
"""Differences of white noise in 2D exceed this multiple of their median in one pixel of fifty."""

_IN_PHASE = 0.9
"""A complex subgradient whose real part has this share of its length counts in full: the phase may turn by 25°."""


def _length(field: Tensor, ndim: int) -> Tensor:
    return safe_sqrt(squared_magnitude(field).sum(-ndim - 1, keepdim=True))


def edges_of(image: Tensor, nabla: Gradient) -> Tensor:
    """The field ∇v / max(|∇v|, η) of a known image v: a subgradient of TV wherever v has an edge.

    η lies above the image's noise, so that noise does not count as edges, and scales with the image.
    """
    ndim = len(nabla.shape)
    slope = nabla(image.abs() if image.is_complex() else image)
    length = _length(slope, ndim)
    axes = last_axes(ndim + 1)
    noise = length.flatten(-ndim - 1).median(-1).values.reshape(*length.shape[: -ndim - 1], *[1] * len(axes))
    threshold = torch.maximum(_EDGE_FRACTION * length.amax(axes, keepdim=True), _ABOVE_NOISE * noise)
    return safe_divide(slope, torch.maximum(length, threshold))


def normals_of(image: Tensor, nabla: Gradient, fraction: float = _EDGE_FRACTION) -> Tensor:
    """The field ξ = ∇v / √(|∇v|² + η²) of an image's magnitude v, with η a `fraction` of its largest difference."""
    ndim = len(nabla.shape)
    slope = nabla(image.abs() if image.is_complex() else image)
    slope = safe_divide(slope, _length(slope, ndim).amax(last_axes(ndim + 1), keepdim=True))
    return slope * (slope.square().sum(-ndim - 1, keepdim=True) + fraction**2).rsqrt()


def lend(subgradient: Tensor, lender: Tensor, borrower: Tensor, ndim: int) -> Tensor:
    """The subgradient of the image `lender`, in the precision and phase of the image `borrower`.

    A complex lender gives the part of q that is in phase with it: the edges of its magnitude. So a global phase
    on one channel turns that channel's image and changes no other.
    """
    if subgradient.is_complex():
        in_phase = (phase_of(lender, ndim).unsqueeze(-ndim - 1).conj() * subgradient).real
        # An edge has to keep |q| = 1 to be free of cost, also where the phase is not quite flat across it.
        length = _length(subgradient, ndim)
        subgradient = in_phase * safe_divide(length, torch.maximum(_length(in_phase, ndim), _IN_PHASE * length))
    subgradient = subgradient.to(borrower.dtype.to_real())
    if borrower.is_complex():
        return phase_of(borrower, ndim).unsqueeze(-ndim - 1) * subgradient
    return subgradient


def phase_of(image: Tensor, ndim: int) -> Tensor:
    """exp(i arg u) of the slightly smoothed image, which fades to 0 where there is no signal."""
    smooth = gaussian_blur(image, [1.0] * ndim)
    magnitude = smooth.abs()
    return smooth * safe_divide(1, torch.maximum(magnitude, 1e-4 * magnitude.amax(last_axes(ndim), keepdim=True)))
