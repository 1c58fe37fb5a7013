"""Images as the data of a channel, and the part of such an image that lies within the grid."""

import logging
from collections.abc import Sequence
from dataclasses import dataclass, replace

import torch
from torch import Tensor

from jointrecon_torch._core.tensors import safe_divide, usual_level
from jointrecon_torch.data.grids import Grid, bounds, resampling, spread
from jointrecon_torch.model.channel import Channel
from jointrecon_torch.model.fidelities import Gaussian
from jointrecon_torch.operators.base import Identity, LinearOperator
from jointrecon_torch.operators.blur import GaussianBlur, gaussian_blur
from jointrecon_torch.operators.rigid import Rigid

_NOTABLE_SHARE = 0.02
"""Of the data's total, left outside the grid. It is the accuracy to which a result should keep that total."""

_AIR = 0.08
"""Of the usual level. The scalp lies above it."""

_log = logging.getLogger(__name__)


@dataclass(frozen=True, eq=False)
class InputImage:
    """What an image channel was given, beside its result.

    Attributes:
        values: The data, interpolated to the images' grid.
        total: Their integral within that grid, in units of its voxels, if they are real.
        measured: The voxels of that grid which the data cover, if the result is to be 0 in the others.
    """

    values: Tensor
    total: float | None
    measured: Tensor | None = None

    def masked(self, image: Tensor, motion: Rigid | None = None) -> Tensor:
        """The image without what the regulariser has filled in where there are no data."""
        if self.measured is None:
            return image
        measured = self.measured.to(image.device)
        return image * (measured if motion is None else motion.inverse()(measured) > 0.5)

    def total_ratio(self, image: Tensor) -> float | None:
        """The integral of `image` over that of the input, within the grid. It needs a real, positive total."""
        return float(image.double().sum()) / self.total if self.total is not None and self.total > 0 else None


def on_image_grid(
    name: str, channel: Channel, own: Grid, grid: Grid, fwhm: Sequence[float], cut: bool
) -> tuple[Channel, InputImage]:
    """The named channel for images on `grid`, and its input. With `cut`, its data are cut to that grid.

    `channel` has its data on the grid `own`, and they are blurred by `fwhm` mm along that grid's axes.

    The model K takes the object to be 0 outside the grid, but near the border the data also hold what lies beyond.
    That would pile up in a bright rim. So each datum is multiplied by K1, the share of its blurred footprint that
    lies within the grid. This is 1 in the interior, and it is exact for an object that is even across the border.
    """
    data = channel.data
    box = bounds(own.within(grid)) if cut else tuple(slice(0, size) for size in own.shape)
    part = own.cropped(box)
    operator = blur = blur_on(part, fwhm)
    values, footprint, volume = data[box], torch.ones(part.shape, dtype=data.real.dtype), 1.0
    if (resample := resampling(grid, part)) is not None:
        operator = blur @ resample.to(footprint.dtype)
        # The adjoint shows the data on the grid without a second matrix, which is large if the grids are oblique.
        values = safe_divide(resample.adjoint(values), resample.adjoint(footprint))
        footprint = resample(footprint.new_ones(grid.shape))
        volume = part.voxel_volume / grid.voxel_volume
    inside = data[box] * footprint
    given = InputImage(values, None if data.is_complex() else volume * float(inside.double().sum()))
    if not cut:
        return replace(channel, operator=operator, name=name), given

    if data.any() and (outside := 1 - float(inside.abs().sum() / data.abs().sum())) > _NOTABLE_SHARE:
        _log.warning("%.0f %% of %s lies outside the grid, and is not in the result.", 100 * outside, name)
    if not (measured := grid.within(own)).all():
        given = replace(given, measured=torch.from_numpy(measured))
    assert isinstance(channel.fidelity, Gaussian)
    weights = channel.fidelity.weights
    fidelity = Gaussian(data[box] * blur(footprint), None if weights is None else weights.expand(own.shape)[box])
    return replace(channel, operator=operator, fidelity=fidelity, name=name), given


def blur_on(grid: Grid, fwhm: Sequence[float]) -> LinearOperator:
    """It acts on the data's own grid, so that `fwhm` is along the file's axes, however the images' grid lies."""
    fwhm = spread(fwhm, len(grid.shape), "fwhm")
    return GaussianBlur(grid.shape, fwhm, grid.spacing) if any(fwhm) else Identity(grid.shape)


def around_object(image: Tensor, grid: Grid) -> Grid:
    """The part of an image's grid that is not air."""
    smooth = gaussian_blur(image.abs(), [1.5] * image.ndim)
    return grid.cropped(bounds((smooth >= _AIR * usual_level(smooth)).numpy()))
