"""How far withheld data bear out a proposed change d of an image u.

Along u + t d their negative log-likelihood is nearly the parabola −g t + ½ h t², whose lowest point is g / h. Both g
and h are sums over the voxels, so each region has a parabola of its own.
"""

import math

import torch
from torch import Tensor

from jointrecon_torch._core.tensors import last_axes
from jointrecon_torch.methods.bregman.additions.protocol import Step
from jointrecon_torch.operators.blur import gaussian_blur

_BEYOND = 1.5
"""Trust goes this far beyond the lowest point, which keeps three quarters of the gain in likelihood. Most of what a
network adds is fine detail, which the data weigh least."""

_UNSEEN = 1.0
"""Is added to h. A change that the data cannot see then earns no trust."""

_REGION = 1 / 32
"""σ of a region, as a share of the grid's extent: 8 mm for a head."""

_AGREEMENT = 25.0
"""The curvature with which the whole image's trust enters each region's: a standard deviation of 0.2. A region departs
from it only if it has much to say, as about a lesion that the network has invented or removed."""


def trust_in(change: Tensor, twin: Step) -> Tensor:
    """For each voxel, from 0 to 1, the share of a `change` of the twin's image that its withheld data ask for."""
    assert twin.withheld is not None
    channel, (withheld, weights), ndim = twin.channel, twin.withheld, len(twin.channel.shape)
    # The parabola touches halfway, where counts are never impossible if they are at neither end.
    middle, effect = channel.operator(twin.image + change / 2), channel.operator(change)
    curvature = withheld.curvature(middle.clone, len(channel.operator.data_shape))
    bend, slope = (
        (change.conj() * channel.back_project(weights * values)).real
        for values in (curvature * effect, curvature * withheld.residual(middle))
    )
    slope = _BEYOND * (slope + bend / 2)
    whole_slope, whole_bend = (part.sum(last_axes(ndim), keepdim=True) for part in (slope, bend))
    overall = (whole_slope / (whole_bend + _UNSEEN)).clamp(0, 1)

    axis_weights = twin.subproblem.nabla.axis_weights
    extent = max(size / weight for size, weight in zip(channel.shape, axis_weights, strict=True))
    widths = [max(_REGION * extent * weight, 1) for weight in axis_weights]
    voxels = math.prod(math.sqrt(2 * math.pi) * width for width in widths)  # So that the window is 1 at its centre.
    slope, bend = voxels * gaussian_blur(torch.stack([slope, bend]), widths)
    # A region may object, but its noise must not let in what the whole has refused.
    return ((slope + _AGREEMENT * overall) / (bend.clamp(min=0) + _AGREEMENT)).clamp(min=0).minimum(overall)
