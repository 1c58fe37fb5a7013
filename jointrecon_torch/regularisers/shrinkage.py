"""A denoiser that predicts an image's detail from that of its guides, and shrinks only what they leave unexplained.

Within a small window, each wavelet band c is regressed on a guide's: c ≈ β g. The complex β follows an edge that is
shared, is negative where it is inverted, takes over a phase that both have, and is 0 where the guide shows something
else. The rest r = c − β g is kept by the share v / (v + 1), where v grows with its local power over the noise's.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import torch
from torch import Tensor

from jointrecon_torch._core.tensors import safe_divide, squared_magnitude, typical_level
from jointrecon_torch.operators.blur import gaussian_blur
from jointrecon_torch.regularisers.constants import Number
from jointrecon_torch.regularisers.wavelets import LEVELS, Wavelets, direction

_WINDOW, _NEAR, _PHASE = 4.0, 0.7, 2.0
"""σ in voxels: of the regression, of a band's local power, and of the image's local phase."""


class Detail(NamedTuple):
    """A guide's bands, their power within the window, and each coefficient's power over that."""

    bands: Tensor
    power: Tensor
    prominence: Tensor


@dataclass(frozen=True)
class Shrinkage:
    """Its constants. Values are in units of each image's typical level.

    They were chosen on a measured pair of echoes, on slices of a patient's T1, T2 and FLAIR, and on simulated
    opposed-phase echoes.
    """

    faint: Number = 0.015
    """A guide's detail below this is taken for noise."""
    chance: Number = 0.05
    """The share of the power that a guide explains by chance. Where it explains no more, β is halved."""
    doubt: Number = 0.05
    """The share of the predicted power that is added to the rest's, since β is an estimate."""
    prominent: Number = 0.3
    """The power of a guide's `prominence` on v. It frees the image at the guide's edges, whatever their size."""
    coarser: Number = 0.6
    """The factor on the noise from one level to the next."""
    firmness: Number = 1.4
    """The power of the local ratio that gives v. Above 1 it tells detail from noise more sharply than Wiener's
    filter."""

    def detail_of(self, guide: Tensor) -> Detail:
        """Of a real or complex guide, `(*shape,)`."""
        guide = safe_divide(guide, typical_level(guide))
        bands = Wavelets.like(guide).split(guide)[1]
        power, floor = squared_magnitude(bands), 0.5 * self.faint**2
        around = _mean(power.mean(1, keepdim=True), _WINDOW, guide.ndim)
        prominence = (_mean(power, _NEAR, guide.ndim) + floor) / (around + floor)
        return Detail(bands, around.sum((0, 1)) * bands.shape[1] + self.faint**2, prominence)

    def __call__(self, image: Tensor, sigma: Tensor, wavelets: Wavelets, guides: Sequence[Detail]) -> Tensor:
        """The `image` without noise, or aliasing, of about the size `sigma`."""
        (coarse, bands), ndim = wavelets.split(image), image.ndim
        rest, freedom = bands, 1 / (sigma * self.coarser ** _levels(image)).square()
        for guide in guides:
            rest = rest - self._predicted(rest, guide, ndim)
            freedom = freedom * guide.prominence ** (self.prominent / len(guides))
        predicted = bands - rest
        doubt = self.doubt * squared_magnitude(predicted) if guides else 0

        def kept(part: Tensor, extra: Number) -> Tensor:
            ratio = (_mean(squared_magnitude(part) + extra, _NEAR, ndim) * freedom + 1e-8) ** self.firmness
            return part * (1 - 1 / (ratio + 1))

        if not image.is_complex():
            return wavelets.joined(coarse, predicted + kept(rest, doubt))
        # Most detail changes the magnitude and not the phase, so the two are shrunk apart. The square ignores signs.
        along = (rest + direction(_mean(image * image, _PHASE, ndim)) * rest.conj()) / 2
        return wavelets.joined(coarse, predicted + kept(along, doubt) + kept(rest - along, 0))

    def _predicted(self, bands: Tensor, guide: Detail, ndim: int) -> Tensor:
        shared = _mean((bands * guide.bands.conj()).sum((0, 1)), _WINDOW, ndim)
        power = _mean(squared_magnitude(bands).sum((0, 1)), _WINDOW, ndim) + 1e-8
        explained = squared_magnitude(shared) / (guide.power * power)
        prediction = guide.bands * (shared * ((1 + self.chance) * explained / (explained + self.chance) / guide.power))
        return prediction if bands.is_complex() else prediction.real


def _levels(image: Tensor) -> Tensor:
    return torch.arange(LEVELS, dtype=image.real.dtype, device=image.device).view(-1, *[1] * (image.ndim + 1))


def _mean(values: Tensor, width: float, ndim: int) -> Tensor:
    return gaussian_blur(values, [width] * ndim, 3)
