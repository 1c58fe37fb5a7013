"""Holds each PET result against its data, for the report and metrics.json."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import torch
from torch import Tensor

from jointrecon_torch._core.tensors import safe_divide
from jointrecon_torch.analysis.comparison import EqualResolution, Residual, at_equal_resolution, residual_of
from jointrecon_torch.app.config.schema import Picture
from jointrecon_torch.app.experiment import Experiment
from jointrecon_torch.data.grids import Grid
from jointrecon_torch.methods.result import Result
from jointrecon_torch.model.channel import Channel
from jointrecon_torch.motion.placed import with_motion
from jointrecon_torch.operators.base import Composition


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
        residual, filters, frame = self.residual, self.filters, grid.frame()
        figures: dict[str, Any] = {"resolution": residual.resolution}
        if filters is not None:
            figures |= {"mlem_iterations": filters.iterations, "mlem_fwhm": filters.mlem_fwhm}
            figures["result_fwhm"] = filters.result_fwhm
        # Without an affine there is no third coordinate for a slice.
        axes = frame[: 3 if grid.affine is not None else len(grid.shape)]
        places = [axes[:, : len(grid.shape)] @ np.array(peak.voxel) + axes[:, 3] for peak in residual.peaks]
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


def checkable(experiment: Experiment) -> list[int]:
    """The channels of counts, and the real images that have a blur or are called PET. Signals have no maps."""
    found = []
    for index, (channel, table) in enumerate(
        zip(experiment.channels, experiment.config.channels.values(), strict=True)
    ):
        pet_image = isinstance(table, Picture) and (any(table.fwhm) or "pet" in str(channel.name).lower())
        if len(channel.shape) > 1 and (channel.fidelity.counted or (pet_image and not channel.data.is_complex())):
            found.append(index)
    return found


@torch.no_grad()
def checks_of(experiment: Experiment, result: Result, plain: list[Tensor], done: int) -> dict[int, Check]:
    """By the channel's index. `plain` has each channel's plain reconstruction, of `done` iterations."""
    checks, spacing = {}, experiment.grid.spacing
    for index in checkable(experiment):
        channel, image = experiment.channels[index], result.images[index]
        if not image.isfinite().all():
            continue  # The result has a warning that says so.
        # The result lies in the others' frame, so all that it is held against is brought there.
        motion = result.motion.get(index)
        forth, back = (torch.clone, torch.clone) if motion is None else (motion, motion.inverse())
        placed = channel if motion is None else replace(channel, operator=with_motion(channel.operator, motion))
        if channel.fidelity.counted:
            start = plain[index] if motion is None else back(plain[index]).clamp(min=1e-3 * plain[index].mean())
            residual = residual_of(placed, image, start, spacing)
            pair = at_equal_resolution(placed, image, start, done, residual.resolution, spacing)
            checks[index] = Check(pair.mlem, pair.result, residual, pair)
        else:
            given = back(experiment.inputs[index].values.to(image))
            blurred = given - back(_missed(channel, forth(image)))
            checks[index] = Check(given, blurred, residual_of(placed, image, given, spacing))
    return checks


def _missed(channel: Channel, image: Tensor) -> Tensor:
    """The input less the blurred image, interpolated to the images' grid as the input itself is."""
    residual = channel.data - channel.operator(image)
    if not isinstance(channel.operator, Composition):
        return residual
    resample = channel.operator.inner
    return safe_divide(resample.adjoint(residual), resample.adjoint(torch.ones_like(residual)))
