"""A finished image beside what its data show without any prior, at a bounded cost."""

import math
from collections.abc import Sequence
from dataclasses import dataclass

import torch
from torch import Tensor

from jointrecon_torch.analysis.resolution import blurred, matching_width, resolution_of
from jointrecon_torch.analysis.significance import Peak, object_of, peaks_of, residual_scores, threshold_of
from jointrecon_torch.model.channel import Channel
from jointrecon_torch.model.scanned import ScannedNoise
from jointrecon_torch.optimise.plain import quick_reconstruction, quick_subsets

_MLEM_ITERATIONS = 80
"""With a blur and a background in the model, MLEM needs about this many to give a small lesion most of its contrast."""

_WORK = 2e9
"""Lines times voxels across, for the further iterations and again for the samples of noise. It allows all of them for
a slice of the mMR, and next to none for a whole volume."""

_PASSES = 3
"""Of OSEM, which any scan with subsets can afford."""

_FEWEST_SAMPLES, _MOST_SAMPLES = 2, 12
"""Of noise. A volume has so many voxels to average over that two do; twelve give a slice's z to about 3 %."""

_BLOB = 1.25
"""The blobs' width over the data's resolution. A lesion that a prior can erase is a little wider than that."""

_MOST_PEAKS = 8
"""A choice: a longer list would say only that the whole image is in doubt."""


@dataclass(frozen=True)
class Residual:
    """Where the data contradict an image. Widths are FWHM in mm.

    Attributes:
        resolution: Of the data. See `resolution_of`.
        blob: The width of the filter.
        scores: z, `(*shape,)`, and 0 outside the object.
        spread: Its root mean square within the object: 1 for the truth, and less for an image that follows the noise.
        threshold: The |z| that noise alone rarely reaches anywhere.
        share: Of the object, beyond that threshold.
        peaks: The strongest places beyond it.
    """

    resolution: float
    blob: float
    scores: Tensor
    spread: float
    threshold: float
    share: float
    peaks: list[Peak]


@dataclass(frozen=True)
class EqualResolution:
    """Filtered MLEM, and a result that is filtered to show the same detail. Widths are FWHM in mm."""

    mlem: Tensor
    mlem_fwhm: float
    iterations: int
    result: Tensor
    result_fwhm: float


@torch.no_grad()
def residual_of(
    channel: Channel, image: Tensor, rough: Tensor, spacing: Sequence[float], seen: Tensor | None = None
) -> Residual:
    """Test an `image` of one case. The plain reconstruction `rough` sets the scale, so all methods get the same.

    `seen` marks the data that depend on the image. It is needed unless the operator's entries are all ≥ 0.
    """
    noise = ScannedNoise(channel, channel.operator(torch.ones_like(image)) != 0 if seen is None else seen)
    noise = noise.condensed(rough) or noise
    resolution = resolution_of(noise, rough, spacing)
    blob, inside = _BLOB * resolution, object_of(rough, image, resolution, spacing)
    samples = min(max(_affordable(channel), _FEWEST_SAMPLES), _MOST_SAMPLES)
    scores, threshold = (
        residual_scores(noise, image, inside, blob, spacing, samples),
        threshold_of(inside, blob, spacing),
    )
    voxels = max(int(inside.sum()), 1)
    spread, share = math.sqrt(scores.abs().square().sum() / voxels), int((scores.abs() > threshold).sum()) / voxels
    peaks = peaks_of(scores, threshold, blob, spacing, _MOST_PEAKS)
    return Residual(resolution, blob, scores, spread, threshold, share, peaks)


@torch.no_grad()
def at_equal_resolution(
    channel: Channel, image: Tensor, start: Tensor, done: int, fwhm: float, spacing: Sequence[float]
) -> EqualResolution:
    """Go on from the MLEM iterate `start`, which has `done` iterations, and filter that by `fwhm` mm.

    MLEM has not converged by then, and so keeps a blur of its own. The same filter would leave a sharp result sharper,
    and the difference would show every edge. So the result is filtered until it has no more detail.
    """
    further = min(max(_MLEM_ITERATIONS - done, 0), max(_affordable(channel), _PASSES * (quick_subsets(channel) - 1)))
    filtered = blurred(quick_reconstruction(channel, further, start) if further else start, fwhm, spacing)
    width = matching_width(image, filtered, fwhm, spacing)
    return EqualResolution(filtered, fwhm, done + further, blurred(image, width, spacing), width)


def _affordable(channel: Channel) -> int:
    """A number of projections. It comes from sizes rather than from a clock, so that a run gives the same figures."""
    return int(_WORK / (channel.data.numel() * max(channel.shape)))
