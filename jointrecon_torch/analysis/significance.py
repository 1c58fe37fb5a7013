"""Where the data contradict an image, in standard deviations of their noise.

If the image u is right, the residual is noise. Whatever it lacks stays as a blob in the back-projected residual
g = Kᴴ w (f − K u) / Kᴴ w K1. With a blob filter B, the score is

    z = B g / (the standard deviation of B g on simulated noise),

which is standard normal for the true image, and positive where the data ask for more.

The weights w = 1 / K1 turn each line's residual into the image's mean error along it. Inverse variances would find a
lesion no better. They jump at the head's outline, and so turn a broad error into false blobs there.
"""

import functools
import math
from collections.abc import Callable, Sequence
from statistics import NormalDist
from typing import NamedTuple

import torch
from torch import Tensor

from jointrecon_torch._core.tensors import safe_divide, squared_magnitude, usual_level
from jointrecon_torch.analysis.blobs import blobs
from jointrecon_torch.analysis.resolution import blurred
from jointrecon_torch.model.noise import Noise, white_noise

_SURROUND = 2.5

_POOLED_OVER = 4.0
"""The variance is averaged over this many widths. It changes slowly, and a few samples of noise then suffice."""

_GRAZING = 0.02
"""A line's K1 counts as at least this share of the largest, or those that graze the grid would rule the noise."""

_AIR, _BRIGHT = 0.1, 0.5
"""Shares of the typical level, chosen to take in the scalp. A haze in the air would crowd out all other findings."""

_FALSE_ALARMS = 0.05
"""The share of true images that may have a peak above the threshold."""

_RING = 3.0
"""A strong blob has a ring of the other sign, within this many widths."""


class Peak(NamedTuple):
    """A place where the data contradict the image. `z` is positive if they ask for more."""

    voxel: tuple[int, ...]
    z: float


def object_of(rough: Tensor, image: Tensor, fwhm: float, spacing: Sequence[float]) -> Tensor:
    """The voxels that are not air in a `rough` image of the data, and those that are bright in the tested `image`."""
    # The streaks that filtered back-projection leaves in the air cancel, or are negative.
    smooth = blurred(rough.abs() if rough.is_complex() else rough, 2 * fwhm, spacing).clamp(min=0)
    level = usual_level(smooth)
    return (smooth > _AIR * level) | (blurred(image.abs(), fwhm, spacing) > _BRIGHT * level)


@torch.no_grad()
def residual_scores(
    noise: Noise, image: Tensor, inside: Tensor, fwhm: float, spacing: Sequence[float], samples: int = 12
) -> Tensor:
    """The map z of an `image`, `(*shape,)`, for blobs of `fwhm` mm. It is 0 where the mask `inside` is not set.

    For a complex image it is complex, and its mean square is 1.
    It costs five projections or back-projections, and one more for each of the `samples` of noise.
    """
    channel, fidelity, correlation = noise.channel, noise.channel.fidelity, noise.correlations[0]
    # K1 is a line's length only if no entries cancel. Other operators, such as MRI's, treat all voxels alike.
    spreads, ones = fidelity.counted or channel.operator.nonnegative_entries, torch.ones_like(image.real)
    prediction, lengths = channel.operator(image), channel.operator(ones).abs() if spreads else ones.new_ones(())
    weights = safe_divide(noise.seen, lengths.maximum(_GRAZING * lengths.max()))
    if fidelity.exposure is not None:
        # Each event stands for 1 / m of all lines, and the list's last entry has no noise.
        weights = noise.curvature(image)
        variance = safe_divide(noise.dispersion * (1 - fidelity.exposure), weights)
    elif fidelity.counted:
        variance = noise.dispersion * fidelity.mean(prediction).clamp(min=0)
    else:
        weights = weights * fidelity.inverse_variance()
        variance = safe_divide(noise.dispersion, fidelity.inverse_variance())

    def gathered(values: Tensor) -> Tensor:
        return channel.back_project(values * lengths) if spreads else ones

    sensitivity = gathered(weights)
    reached = (sensitivity > 0).to(ones.dtype)
    mean_over = functools.cache(lambda width: _mean_over(reached, width, spacing))
    centre = mean_over(fwhm)

    def filtered(residual: Tensor) -> Tensor:
        error = safe_divide(channel.back_project(weights * residual), sensitivity)
        return blobs(error, lambda values, width: mean_over(width)(values), fwhm, _SURROUND)

    def drawn(seed: int) -> Tensor:
        white = white_noise(channel.data, seed)
        return variance.sqrt() * white if correlation is None else correlation.like(channel.data, white)

    power = sum((squared_magnitude(filtered(drawn(seed))) for seed in range(samples)), 0 * ones) / samples
    # The back-projected variance shows how the noise changes from place to place. The samples then need only give
    # the slowly changing factor between the two.
    profile = variance if correlation is None else correlation.profile(channel.data)
    course = gathered(weights * (weights * profile))
    course = inside * reached * safe_divide(centre(course), centre(sensitivity).square())
    factor = _mean_over((course > 0).to(ones.dtype), _POOLED_OVER * fwhm, spacing)(safe_divide(power, course))
    return safe_divide(filtered(fidelity.residual(prediction)), (course * factor).sqrt())


def _mean_over(mask: Tensor, fwhm: float, spacing: Sequence[float]) -> Callable[[Tensor], Tensor]:
    """A Gaussian mean within a mask, of images that are 0 outside it."""
    share = blurred(mask, fwhm, spacing)
    return lambda values: safe_divide(blurred(values, fwhm, spacing), share)


def threshold_of(inside: Tensor, fwhm: float, spacing: Sequence[float]) -> float:
    """The |z| that noise exceeds anywhere `inside` in about one scan of twenty, by Bonferroni's rule."""
    # Counting a test for every third of a width agrees with simulations in 2D and 3D.
    tests = float(inside.sum()) / math.prod(max(fwhm / 3 / size, 1) for size in spacing)
    return -NormalDist().inv_cdf(_FALSE_ALARMS / 2 / max(tests, 1))


def peaks_of(scores: Tensor, threshold: float, fwhm: float, spacing: Sequence[float], most: int) -> list[Peak]:
    """The strongest places with |z| above `threshold`. Each hides the weaker ones near it."""
    left, peaks = scores.abs(), list[Peak]()
    while len(peaks) < most and left.max() > threshold:
        voxel = tuple(int(index) for index in torch.unravel_index(left.argmax(), left.shape))
        peaks.append(Peak(voxel, float(left[voxel] if scores.is_complex() else scores[voxel])))
        reaches = (math.ceil(_RING * fwhm / size) for size in spacing)
        left[tuple(slice(max(at - reach, 0), at + reach + 1) for at, reach in zip(voxel, reaches, strict=True))] = 0
    return peaks
