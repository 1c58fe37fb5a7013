"""How far withheld data bear out a change d of an image u.

Along u + t d their negative log-likelihood is nearly the parabola −g t + ½ h t², whose lowest point is g / h. Both g
and h are sums over the voxels, so each region has a parabola of its own. The whole image's answer is each region's
prior, which it overrules only if it has much to say.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass

import torch
from torch import Tensor

from jointrecon_torch._core.tensors import last_axes
from jointrecon_torch.model.channel import Channel
from jointrecon_torch.model.withheld import Withheld
from jointrecon_torch.operators.blur import gaussian_blur


@dataclass(frozen=True)
class Trust:
    """The rule, with how generous it is."""

    beyond: float
    """Trust goes this many times as far as the lowest point. Most of a change is detail, which data weigh least."""
    presumed: float
    """The trust in a change that the data cannot see."""
    agreement: float
    """The curvature h with which the whole image's trust enters each region's."""
    ceiling: float = 1.0
    """Of the whole image's trust. Above 1, it keeps a region's noise from lowering a trust that is well earned."""

    def of(
        self, change: Tensor, image: Tensor, channel: Channel, withheld: Withheld, widths: Sequence[float]
    ) -> tuple[Tensor, Tensor]:
        """For each voxel and for each whole case, from 0 to 1. `widths` are a region's σ in voxels."""
        (fidelity, weights), ndim = withheld, len(channel.shape)
        # The parabola touches halfway, where counts are never impossible if they are at neither end.
        middle, effect = channel.operator(image + change / 2), channel.operator(change)
        curvature = fidelity.curvature(middle.clone, len(channel.operator.data_shape))
        bend, slope = (
            (change.conj() * channel.back_project(weights * values)).real
            for values in (curvature * effect, curvature * fidelity.residual(middle))
        )
        slope = self.beyond * (slope + bend / 2)
        whole_slope, whole_bend = (part.sum(last_axes(ndim), keepdim=True) for part in (slope, bend))
        overall = ((whole_slope + self.presumed) / (whole_bend + 1)).clamp(0, self.ceiling)
        voxels = math.prod(max(math.sqrt(2 * math.pi) * width, 1) for width in widths)  # The window is 1 at its centre.
        slope, bend = voxels * gaussian_blur(torch.stack([slope, bend]), widths)
        regions = (slope + self.agreement * overall) / (bend.clamp(min=0) + self.agreement)
        return regions.clamp(0, 1), overall.clamp(max=1)
