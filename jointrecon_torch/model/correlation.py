"""Noise that neighbouring voxels share, as the paper's iteration and its additions measure it.

This is a rougher form of the model in `scanned`: the variance is always proportional to the level, and one lag serves
each axis. Runs with a guard, `Pooling` or registration depend on it for their images.
"""

import math
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from jointrecon_torch._core.tensors import MEDIAN_OF_ABSOLUTE_NORMAL, safe_divide, typical_level
from jointrecon_torch.operators.base import LinearOperator
from jointrecon_torch.operators.blur import gaussian_blur

_ORDER = 3
"""Of the lower difference. Order 2 leaves too much of the signal. Higher ones see the rounding of stored values."""

_WHITE_BELOW = 0.5
"""The width in voxels up to which the estimate for white noise scatters."""

_UNEVEN = 4.0
"""Noise with this many times the variance of the calmest part, usually the air, goes with the level even if white."""

LEAST_SAMPLES = 200
"""With fewer differences along an axis, the ratio of two medians is too uncertain to tell the width."""


class Correlation(NamedTuple):
    """Noise of this `variance` where the image is bright, filtered by these `widths` in voxels."""

    variance: float
    widths: tuple[float, ...]

    @property
    def white_equivalent(self) -> float:
        """The variance of white noise that has as much power in the coarse structures, which a blur lets through."""
        return self.variance * math.prod(max(1, 2 * math.sqrt(math.pi) * width) for width in self.widths)

    def profile(self, image: Tensor) -> Tensor:
        """Each voxel's variance over `variance`. As in PET it goes with the local level, down to a tenth."""
        level = _local_level(image, self.widths)
        return safe_divide(level, typical_level(level)).clamp(min=0.1)

    def like(self, image: Tensor, white: Tensor) -> Tensor:
        """Such noise for an image, made from a `white` sample."""
        smooth = gaussian_blur(white, self.widths)
        return (self.variance * self.profile(image)).sqrt() * smooth / smooth.std()


def correlation_of(image: Tensor, operator: LinearOperator, calmest: float) -> Correlation | None:
    """The noise of one real image that `operator` gave; None if it is white, and near the `calmest` variance."""
    # Noise much finer than the blur does no harm, and may come from interpolation or rounding.
    lags = [max(1, round(0.7 * width)) for width in blur_widths(operator, image)]
    level = _local_level(image, lags)
    bright = level > typical_level(level) / 2
    found = {axis: _along(image, bright, axis, lag) for axis, lag in enumerate(lags)}
    known = {axis: pair for axis, pair in found.items() if pair is not None}
    if not known:
        return None
    variance = min(own for own, _ in known.values())
    if max(width / lags[axis] for axis, (_, width) in known.items()) < _WHITE_BELOW and variance < _UNEVEN * calmest:
        return None
    return Correlation(variance, tuple(known[axis][1] if axis in known else 0.0 for axis in found))


def _local_level(image: Tensor, widths: list[int] | tuple[float, ...]) -> Tensor:
    return gaussian_blur(image.abs(), [2.0 * width for width in widths])


def blur_widths(operator: LinearOperator, like: Tensor) -> list[float]:
    """The operator's blur along each axis of its data, as σ in voxels."""
    point, centre = torch.zeros_like(like), tuple(size // 2 for size in like.shape)
    point[centre] = 1
    twice = operator(operator.adjoint(point)).abs()
    widths = []
    for axis, size in enumerate(like.shape):
        profile = twice.movedim(axis, 0).reshape(size, -1).sum(-1)
        distance = torch.arange(size, device=like.device) - centre[axis]
        widths.append(math.sqrt(safe_divide((profile * distance**2).sum(), 2 * profile.sum())))
    return widths


def _along(image: Tensor, bright: Tensor, axis: int, lag: int) -> tuple[float, float] | None:
    """The variance and the filter's width, from differences between voxels `lag` apart along one axis."""
    rows, mask, sizes = image.movedim(axis, 0), bright.movedim(axis, 0), []
    for order in range(1, _ORDER + 2):
        rows, mask = rows[lag:] - rows[:-lag], mask[lag:] & mask[:-lag]
        if order >= _ORDER:
            if mask.sum() < LEAST_SAMPLES:
                return None
            sizes.append(float(rows[mask].abs().median()) / MEDIAN_OF_ABSOLUTE_NORMAL)
    if min(sizes) <= 100 * torch.finfo(image.dtype).eps * float(image.abs().max()):
        return None
    # What the two differences would be for noise of variance 1 and each width.
    widths, frequencies = np.linspace(0.05, 4 * lag, 400), np.linspace(0, np.pi, 257)
    power = np.exp(-((widths[:, None] * frequencies) ** 2))
    gain = (2 * np.sin(frequencies * lag / 2)) ** 2
    lower, higher = (np.sqrt(power @ gain**order / power.sum(1)) for order in (_ORDER, _ORDER + 1))
    # With a lag above 1 the ratio is flat, and not quite monotonic, for the narrowest filters.
    width = float(np.interp(-sizes[1] / sizes[0], np.maximum.accumulate(-higher / lower), widths))
    return float(sizes[0] / np.interp(width, widths, lower)) ** 2, width
