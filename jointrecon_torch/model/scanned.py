"""A scanner's image as data: its noise, and its border.

The noise is white noise through a Gaussian filter, which may be much finer than the resolution or absent, with a
variance that goes with a power of the local level. All three are measured by differences of a high order, which leave
little of the signal. What they do leave counts as noise, so the estimate errs on the high side.
"""

import functools
import math
from dataclasses import dataclass, replace

import numpy as np
import torch
from torch import Tensor

from jointrecon_torch._core.tensors import MEDIAN_OF_ABSOLUTE_NORMAL, robust_spread, safe_divide, usual_level
from jointrecon_torch.model.channel import Channel
from jointrecon_torch.model.correlation import LEAST_SAMPLES, blur_widths
from jointrecon_torch.model.fidelities import Gaussian
from jointrecon_torch.model.noise import Noise
from jointrecon_torch.operators.blur import gaussian_blur

_ORDER = 3
"""Of the lower difference. Order 2 leaves too much of the signal. Higher ones see the rounding of stored values."""

_FLOOR = 0.05
"""Of the usual level. It is added to the local one, since no scanner's air is free of errors."""

_STEEPEST = 1.5
"""The highest power. Steeper rises are those of the air's edge, or of signal that the differences have left."""

_FAINTEST = 0.1
"""The least variance that a fit assumes, over that at the usual level. The blur's tails are known too badly for
less."""

_MODEL_ERROR = 0.01
"""Of the local level: the least noise. Neither the resolution nor the interpolation is known better."""

_WIDTHS = 0.2 * 1.06 ** np.arange(70)
"""In voxels. Like the power, the width is one of a ladder, so that a small change of the image leaves it as it is."""


@dataclass(frozen=True)
class Grain:
    """Noise of this `variance` at the usual level, which goes with the local level to a `power`."""

    variance: Tensor
    power: float
    widths: tuple[float, ...]
    """Of its filter, as σ in voxels."""
    smoothing: tuple[float, ...]
    """The σ over which the local level is taken."""

    @property
    def white_equivalent(self) -> Tensor:
        """The variance of white noise that has as much power in the coarse structures, which a blur lets through."""
        return self.variance / math.prod(float(_power(width).mean()) for width in self.widths)

    def profile(self, image: Tensor) -> Tensor:
        """Each voxel's variance over `variance`."""
        level = _relative_level(image, self.smoothing)
        return level**self.power + (_MODEL_ERROR * level * usual_level(image)).square() / self.variance

    def like(self, image: Tensor, white: Tensor) -> Tensor:
        """Such noise for an image, made from a `white` sample."""
        gain = gaussian_blur(torch.ones_like(white), [width / math.sqrt(2) for width in self.widths])
        smooth = gaussian_blur(white, self.widths) * gain.rsqrt()
        return (self.variance * self.profile(image)).sqrt() * smooth / smooth.std()


class ScannedNoise(Noise):
    """As `Noise`, but with a `Grain` for each real image. It has a gradient in the data."""

    @functools.cached_property
    def correlations(self) -> list[Grain | None]:  # type: ignore[override]
        channel = self.channel
        if not is_scanned(channel):
            return [None] * math.prod(channel.batch)
        return [grain_of(channel.of_case(index)) for index in channel.indices()]

    @property
    def weights(self) -> Tensor:
        if not any(self.correlations):
            return super().weights
        images = self.channel.data.reshape(-1, *self.channel.operator.data_shape)
        variances = [
            white.expand(image.shape) if own is None else own.white_equivalent * (own.profile(image) + _FAINTEST)
            for own, image, white in zip(self.correlations, images, self.dispersion.flatten(), strict=True)
        ]
        return self.seen / torch.stack(variances).reshape(self.channel.data.shape)


def is_scanned(channel: Channel) -> bool:
    """Whether its data are a real image whose variance the user has not given."""
    plain = isinstance(channel.fidelity, Gaussian) and channel.fidelity.weights is None
    return plain and channel.operator.gives_image and not channel.data.is_complex()


def grain_of(channel: Channel, signal: Tensor | None = None) -> Grain | None:
    """The noise of one image; None if it is too small to tell, or empty. A known `signal` is taken out first."""
    image = channel.data
    with torch.no_grad():
        blurs = blur_widths(channel.operator, image)
        smoothing = tuple(round(max(1.5, 1.5 * width), 1) for width in blurs)
    level, noisy = _relative_level(image, smoothing), image if signal is None else image - signal
    with torch.no_grad():
        # Noise much finer than the blur does no harm, and may come from interpolation or rounding.
        lags = {axis: max(1, round(0.7 * width)) for axis, width in enumerate(blurs)}
        inside = level > 2 * _FLOOR
        lags = {
            axis: lag for axis, lag in lags.items() if _between(inside, axis, lag, _ORDER + 1).sum() >= LEAST_SAMPLES
        }
        if not lags:
            return None
        power = _power_of(noisy, level, lags)
        found = {axis: _filter_of(noisy, level, power, axis, lag) for axis, lag in lags.items()}
    variances = []
    for axis, (width, lag) in found.items():
        sizes, levels = _differences(noisy, level, power, axis, lag, _ORDER)
        variances.append(robust_spread(sizes, _weight_of(levels)).square() / _gain(width, lag, _ORDER))
    # The signal only ever adds to an axis's estimate, so the lower ones count most.
    variance = len(variances) / (1 / (torch.stack(variances) + (1e-3 * usual_level(image)) ** 2)).sum()
    return Grain(variance, power, tuple(found[k][0] if k in found else 0.0 for k in range(image.ndim)), smoothing)


def _relative_level(image: Tensor, smoothing: tuple[float, ...]) -> Tensor:
    mean = gaussian_blur(image, smoothing) / gaussian_blur(torch.ones_like(image), smoothing)
    return safe_divide(mean.abs(), usual_level(image)) + _FLOOR


def _weight_of(level: Tensor) -> Tensor:
    """1 in the object, and 0 in the air and along its edge."""
    return ((level - _FLOOR) / 0.5).square().square().tanh()


def _between(values: Tensor, axis: int, lag: int, order: int) -> Tensor:
    """The values at about the middle of each difference."""
    length = values.shape[axis] - lag * order
    return values.narrow(axis, lag * order // 2 if length > 0 else 0, max(length, 0))


def _differences(image: Tensor, level: Tensor, power: float, axis: int, lag: int, order: int) -> tuple[Tensor, Tensor]:
    """In units of the noise's profile, and the level at each."""
    for _ in range(order):
        image = image.narrow(axis, lag, length := image.shape[axis] - lag) - image.narrow(axis, 0, length)
    level = _between(level, axis, lag, order)
    return image / level ** (power / 2), level


def _power_of(image: Tensor, level: Tensor, lags: dict[int, int]) -> float:
    """From the median size of the differences in each octave of the level, in steps of a quarter."""
    pairs = [_differences(image, level, 0.0, axis, lag, _ORDER) for axis, lag in lags.items()]
    sizes, levels = (torch.cat([part.flatten() for part in parts]) for parts in zip(*pairs, strict=True))
    octaves, points = (levels / (2 * _FLOOR)).log2().floor(), []
    for octave in range(int(octaves.max()) + 1):
        if (count := int((own := octaves == octave).sum())) >= LEAST_SAMPLES and (
            size := sizes[own].abs().median()
        ) > 0:
            points.append((float(levels[own].median().log()), 2 * float(size.log()), min(count, 10 * LEAST_SAMPLES)))
    if len(points) < 2:
        return 1.0
    x, y, counts = np.transpose(points)
    return float(np.clip(np.round(4 * np.polyfit(x, y, 1, w=np.sqrt(counts))[0]) / 4, 0, _STEEPEST))


def _filter_of(image: Tensor, level: Tensor, power: float, axis: int, lag: int) -> tuple[float, int]:
    """The filter's width along an axis, from the ratio of two orders, and a lag that is short enough to show it."""
    pairs = (_differences(image, level, power, axis, lag, order) for order in (_ORDER, _ORDER + 1))
    lower, higher = (
        float(sizes[levels > levels.mean().clamp(max=0.4)].abs().median()) / MEDIAN_OF_ABSOLUTE_NORMAL
        for sizes, levels in pairs
    )
    widths = _WIDTHS[4 * lag >= _WIDTHS]
    ratios = np.array([_gain(width, lag, _ORDER + 1) / _gain(width, lag, _ORDER) for width in widths])
    width = float(widths[np.abs(ratios - (higher / lower if lower else 0) ** 2).argmin()])
    return _filter_of(image, level, power, axis, lag - 1) if lag > 1 and width < 0.55 * lag else (width, lag)


_FREQUENCIES = (np.arange(128) + 0.5) * np.pi / 128


@functools.cache
def _power(width: float) -> np.ndarray:
    """The squared response of the filter."""
    distances = np.arange(-int(4 * width + 0.5), int(4 * width + 0.5) + 1)
    taps = np.exp(-0.5 * (distances / max(width, 0.01)) ** 2)
    return np.asarray((np.cos(_FREQUENCIES[:, None] * distances) @ taps / taps.sum()) ** 2)


def _gain(width: float, lag: int, order: int) -> float:
    """The variance of a difference of such noise, over its own."""
    return float(_power(width) @ (2 * np.sin(_FREQUENCIES * lag / 2)) ** (2 * order) / _power(width).sum())


def within_its_border(channel: Channel) -> Channel:
    """One case. If its data are an image that ends within the object, as a slab does, they lose what lies beyond.

    The operator takes all beyond the grid for 0, so that would pile up in a bright rim. Each datum is multiplied by K1,
    the share of its footprint within the grid, which is exact for an object that is even across the border. Data that
    fall off towards the border as K1 does are left as they are.
    """
    if not isinstance(channel.fidelity, Gaussian) or not channel.operator.gives_image or channel.data.is_complex():
        return channel
    data = channel.data
    footprint = safe_divide(whole := channel.operator(data.new_ones(channel.shape)), whole.max())
    with torch.no_grad():
        widths = [2 * width for width in blur_widths(channel.operator, data)]
        inner, rim = (footprint > 0.95).to(data.dtype), (footprint < 0.85) & (footprint > 0.3)
        carried = safe_divide(*(gaussian_blur(inner * part, widths) for part in (data / footprint.clamp(min=0.5), 1)))
        if not data[rim].sum() > ((0.3 * footprint + 0.7) * carried)[rim].sum() > 1e-3 * data.abs().sum():
            return channel
    return replace(channel, fidelity=Gaussian(data * footprint, channel.fidelity.weights))
