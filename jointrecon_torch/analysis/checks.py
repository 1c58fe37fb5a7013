"""Holds a PET result against its own data, without any truth."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import torch
from torch import Tensor

from jointrecon_torch._core.tensors import safe_divide
from jointrecon_torch.analysis.comparison import EqualResolution, Residual, at_equal_resolution, residual_of
from jointrecon_torch.data.grids import Grid
from jointrecon_torch.model.channel import Channel
from jointrecon_torch.motion.placed import with_motion
from jointrecon_torch.operators.base import Composition
from jointrecon_torch.operators.rigid import Rigid


@dataclass(frozen=True)
class Check:
    """One channel's result and its `yardstick` at the same resolution: filtered MLEM, or the input image."""

    yardstick: Tensor
    result: Tensor
    residual: Residual
    filters: EqualResolution | None = None
    """None for an image channel, whose own model blurs the result."""

    def figures(self, grid: Grid) -> dict[str, Any]:
        """The entry `check` of the channel in metrics.json."""
        residual, filters = self.residual, self.filters
        figures: dict[str, Any] = {"resolution": residual.resolution}
        if filters is not None:
            figures |= {"mlem_iterations": filters.iterations, "mlem_fwhm": filters.mlem_fwhm}
            figures["result_fwhm"] = filters.result_fwhm
        # Without an affine there is no third coordinate for a slice.
        axes = 3 if grid.affine is not None else len(grid.shape)
        places = [grid.position_of(peak.voxel)[:axes] for peak in residual.peaks]
        return figures | {
            "difference": float(safe_divide(torch.dist(self.result, self.yardstick), self.yardstick.norm())),
            "blob_fwhm": residual.blob,
            "z_rms": residual.spread,
            "z_threshold": residual.threshold,
            "contradicted_share": residual.share,
            "findings": [
                {
                    "z": peak.z,
                    "voxel": list(peak.voxel),
                    "position": place.tolist(),
                    "result": float(self.result[peak.voxel]),
                    "yardstick": float(self.yardstick[peak.voxel]),
                }
                for peak, place in zip(residual.peaks, places, strict=True)
            ],
        }


def check_counts(
    channel: Channel, image: Tensor, plain: Tensor, done: int, spacing: Sequence[float], motion: Rigid | None = None
) -> Check:
    """Of the result `image` of a channel of counts, whose voxels have `spacing` mm.

    Args:
        plain: The channel's plain reconstruction, of `done` iterations.
        motion: From the result's frame to the scan's. All that the result is held against is brought into its frame.
    """
    placed = _placed(channel, motion)
    start = plain if motion is None else motion.inverse()(plain).clamp(min=1e-3 * plain.mean())
    residual = residual_of(placed, image, start, spacing)
    pair = at_equal_resolution(placed, image, start, done, residual.resolution, spacing)
    return Check(pair.mlem, pair.result, residual, pair)


def check_image(
    channel: Channel, image: Tensor, given: Tensor, spacing: Sequence[float], motion: Rigid | None = None
) -> Check:
    """As `check_counts`, for a channel whose data are an image. `given` is that, interpolated to the result's grid."""
    forth, back = (torch.clone, torch.clone) if motion is None else (motion, motion.inverse())
    given = back(given.to(image))
    blurred = given - back(_missed(channel, forth(image)))
    return Check(given, blurred, residual_of(_placed(channel, motion), image, given, spacing))


def _placed(channel: Channel, motion: Rigid | None) -> Channel:
    return channel if motion is None else replace(channel, operator=with_motion(channel.operator, motion))


def _missed(channel: Channel, image: Tensor) -> Tensor:
    """The input less the blurred image, interpolated to the images' grid as the input itself is."""
    residual = channel.data - channel.operator(image)
    if not isinstance(channel.operator, Composition):
        return residual
    resample = channel.operator.inner
    return safe_divide(resample.adjoint(residual), resample.adjoint(torch.ones_like(residual)))
