"""The guard: finds where a channel's data contradict the other channels, so that the coupling can yield there.

If the borrowed edges are right, the residual is noise. A structure that only this channel has is smoothed away
instead, and stays behind in the back-projected residual as a blob. The guard filters for blobs, compares with
what noise alone would give, and marks those that stand out.
"""

import math
from dataclasses import dataclass

import torch
from torch import Tensor
from torch.nn import functional

from jointrecon_torch.operators.blur import gaussian_blur
from jointrecon_torch.solvers.automatic.noise import curvature, dispersion, noise_in_gradient
from jointrecon_torch.solvers.inner.subproblem import Track
from jointrecon_torch.tensors import check_count, safe_divide, squared_magnitude

_OCTAVES = (1.0, 2.0)
"""The widths of the blobs, in units of the channel's resolution."""

_DETECTABLE = 3.0
"""The signal-to-noise ratio of the smallest blob that counts as resolved."""

_CORE = 0.6
"""A finding extends to where its score falls to this share of its peak, and then by one blob's width."""

_NOISE_SAMPLES = 3
_MEDIAN_OF_ABSOLUTE_NORMAL = 0.6745


@dataclass(frozen=True)
class Guard:
    """Settings of the guard, which raises a channel's own weight to 1 where its data contradict the others.

    Args:
        threshold: How many standard deviations of the noise a blob must reach.
        start: The iterations before the first look. By then the shared structures have to be in the image.
        every: The iterations between looks. What is marked stays marked.
    """

    threshold: float = 5.0
    start: int = 20
    every: int = 5

    def __post_init__(self) -> None:
        check_count(self.start, "The guard's start")
        check_count(self.every, "The guard's every")
        if not 0 < self.threshold < math.inf:
            raise ValueError(f"The guard's threshold must be above 0, not {self.threshold}.")

    def is_due(self, iterations: int) -> bool:
        """Whether to look after this many iterations."""
        return iterations >= self.start and (iterations - self.start) % self.every == 0


@torch.no_grad()
def disagreement(track: Track, threshold: float) -> Tensor:
    """1 where the residual holds more than noise, and 0 elsewhere."""
    data, image = track.data, track.image
    assert track.state is not None
    residual = data.prediction(track.state.data) - data.channel.fidelity.signal
    gradient = data.channel.back_project(curvature(data, image) * residual)
    noise = torch.stack([noise_in_gradient(data, image, seed) for seed in range(_NOISE_SAMPLES)])
    resolution = _resolution(track)
    widths = [octave * resolution for octave in _OCTAVES]
    # A wider blob has to fit clearly better to be preferred: it marks more, and slow errors of the model mimic it.
    scores = [_score(track, gradient, noise, width) / (width / resolution) ** 0.4 for width in widths]
    # A strong blob also raises the score in a ring around it, and at the other widths.
    nearby = _dilate(track, torch.stack(scores).amax(0), 3 * widths[-1])
    marked = torch.zeros_like(nearby)
    for width, score in zip(widths, scores, strict=True):
        peaks = (score > threshold) & (score == nearby)
        core = _dilate(track, peaks.to(score.dtype), 2 * width) * (score > _CORE * nearby)
        marked = marked.maximum((_blur(track, core, width) > 0.1 ** (len(track.grid.shape) / 2)).to(score.dtype))
    return marked


def _blur(track: Track, image: Tensor, width: float) -> Tensor:
    return gaussian_blur(image, [width * weight for weight in track.grid.axis_weights])


def _dilate(track: Track, image: Tensor, radius: float) -> Tensor:
    """The maximum within a box."""
    for axis, weight in enumerate(track.grid.axis_weights, start=-len(track.grid.shape)):
        reach, rows = round(radius * weight), image.movedim(axis, -1)
        pooled = functional.max_pool1d(rows.reshape(-1, 1, rows.shape[-1]), 2 * reach + 1, 1, reach)
        image = pooled.view(rows.shape).movedim(-1, axis)
    return image


def _blobs(track: Track, image: Tensor, width: float) -> Tensor:
    return _blur(track, image, width) - _blur(track, image, 2 * width)


def _score(track: Track, gradient: Tensor, noise: Tensor, width: float) -> Tensor:
    """Each pixel's blob filter over the local standard deviation of the same filter on noise."""
    variance = _blur(track, squared_magnitude(_blobs(track, noise, width)).mean(0), 8 * width)
    variance = variance / _blur(track, torch.ones_like(variance), 8 * width)
    score = safe_divide(squared_magnitude(_blobs(track, gradient, width)), variance).sqrt()
    inside = _blur(track, track.image.abs(), 2 * width) > 0.1 * track.data.scale
    # Errors of the model raise the score everywhere. Only what stands out from that is a finding.
    median = torch.where(inside, score, torch.nan).flatten(-len(track.grid.shape)).nanmedian(-1).values
    spread = (median / _MEDIAN_OF_ABSOLUTE_NORMAL).nan_to_num(1).clamp(min=1)
    return inside * score / spread.reshape(track.data.scale.shape)


def _resolution(track: Track) -> float:
    """The width, in pixels, of the smallest blob of the image's contrast that stands out from the noise."""
    data, shape = track.data, track.grid.shape
    weights = curvature(data, track.image) / dispersion(data)
    point = torch.zeros(shape, dtype=track.image.real.dtype, device=track.image.device)
    point[tuple(size // 2 for size in shape)] = 1
    width = 1.0
    while width < max(shape) / 16:
        blob = _blur(track, point, width)
        information = weights * squared_magnitude(data.channel.operator(blob / blob.max()))
        snr = data.scale.flatten() * information.reshape(data.scale.numel(), -1).sum(-1).sqrt()
        if snr.min() >= _DETECTABLE:
            break
        width *= 2**0.25
    return width
