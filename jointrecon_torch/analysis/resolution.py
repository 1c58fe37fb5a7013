"""The detail that a channel's data can show, given both their blur and their noise."""

import bisect
import math
from collections.abc import Sequence

import torch
from torch import Tensor

from jointrecon_torch._core.tensors import typical_level
from jointrecon_torch.analysis.blobs import visibility
from jointrecon_torch.model.noise import Noise
from jointrecon_torch.operators.blur import FWHM_PER_SIGMA, gaussian_blur

_VISIBLE = 5.0
"""A blob as high as the image's typical level has to reach five standard deviations, which is Rose's criterion."""

_NARROWEST, _WIDEST = 2.0, 1 / 8
"""Two of the finest voxels, which is all that a grid resolves, and a share of its extent that still leaves a shape."""

_TRIALS = 3
"""Each costs one projection. The signal is nearly a power of the width, so the secant rule needs no more."""


def blurred(image: Tensor, fwhm: float, spacing: Sequence[float]) -> Tensor:
    """The image through a Gaussian of `fwhm` mm, for voxels of `spacing` mm."""
    return gaussian_blur(image, [fwhm / FWHM_PER_SIGMA / size for size in spacing])


def resolution_of(noise: Noise, rough: Tensor, spacing: Sequence[float]) -> float:
    """The FWHM in mm of the smallest Gaussian blob, amid the object, that the data plainly show.

    `rough` is any image `(*shape,)` of the right level, such as an early MLEM iterate.
    """
    narrowest = _NARROWEST * min(spacing)
    widest = max(narrowest, _WIDEST * max(n * size for n, size in zip(rough.shape, spacing, strict=True)))
    if not rough.any():
        return widest
    information = noise.curvature(rough) / noise.effective_dispersion
    height, distance = typical_level(rough), _squared_distance_from_centre(rough.abs(), spacing)

    def excess(width: float) -> float:
        """The logarithm of the blob's signal-to-noise ratio over the one that it needs."""
        blob = height * torch.exp(-0.5 * distance * (FWHM_PER_SIGMA / width) ** 2)
        return math.log(max(float(visibility(noise.channel, information, blob.to(rough.dtype))), 1e-15) / _VISIBLE)

    # Through line integrals the ratio grows as the width to the power (ndim + 1) / 2, and through a blur faster.
    width, power, before = math.sqrt(narrowest * widest), (rough.ndim + 1) / 2, None
    for _ in range(_TRIALS):
        now = excess(width)
        if before is not None and not math.isclose(width, before[0], rel_tol=1e-3):
            power = max((now - before[1]) / math.log(width / before[0]), 0.5)
        before, width = (width, now), min(max(width * math.exp(-now / power), narrowest), widest)
    return width


def _squared_distance_from_centre(mass: Tensor, spacing: Sequence[float]) -> Tensor:
    """In mm², from the voxel nearest to the centre of mass."""
    distance, share = torch.zeros_like(mass), mass / mass.sum()
    for axis, size in enumerate(spacing):
        index = torch.arange(mass.shape[axis], device=mass.device).reshape(-1, *[1] * (mass.ndim - axis - 1))
        distance = distance + (size * (index - (share * index).sum().round())).square()
    return distance


def matching_width(image: Tensor, target: Tensor, least: float, spacing: Sequence[float]) -> float:
    """The FWHM in mm, from `least` to four times that, at which `image` keeps as much detail as `target` has.

    Detail is the gradient's norm. Matching the images themselves would blur a wrong one until its errors are gone.
    """

    def detail(values: Tensor) -> float:
        return math.hypot(*(float(values.diff(dim=axis).norm()) / size for axis, size in enumerate(spacing)))

    widths = [least * 2 ** (step / 16) for step in range(33)]  # Widths that differ by 4 % look alike.
    wanted = (1 + 1e-4) * detail(target)  # Rounding must not tell an image from itself.
    first = bisect.bisect_left(widths, True, key=lambda width: detail(blurred(image, width, spacing)) <= wanted)
    return widths[min(first, len(widths) - 1)]
