"""Tries penalties on three quarters of the data, and lets the last quarter judge them."""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import NamedTuple

import torch
from torch import Tensor

from jointrecon_torch.model.noise import Noise
from jointrecon_torch.model.withheld import TRIAL_SHARE, information_of, split
from jointrecon_torch.optimise.evidence import Evidence
from jointrecon_torch.regularisers.graph import Laplacian
from jointrecon_torch.regularisers.likeness import Likeness

_RUNG, _MOST_RUNGS = 2.5, 6
"""Strengths are tried this factor apart. The misfit is about a parabola in their logarithm over two such steps."""

_EVALUATIONS = 18
"""For each try. It starts from its neighbour's image, and only its prediction has to settle."""

_REGION = 2.5
"""The width of a region, in reaches. Smaller ones hold too few withheld counts to tell two images apart."""

_AIR = 0.05
"""In units of the typical level."""

_ODDS, _HANDED_DOWN = 4.0, 1 / 3
"""The log odds for a guide before any data, and the share of the whole image's evidence that each region takes over.
Together they stay within ±8, so that a region's own data can overrule them."""


class Try(NamedTuple):
    """A penalty's best strength, and the image and withheld misfit of the nearest one that was tried."""

    strength: float
    image: Tensor
    misfit: float


@dataclass(frozen=True)
class Trial:
    """The two parts of a case's data."""

    kept: Evidence
    withheld: Evidence
    shown: Callable[[Tensor], Tensor] = torch.clone
    """Gives what the withheld data see of an image."""

    @classmethod
    def of(cls, whole: Evidence, noise: Noise) -> "Trial":
        parts = zip(split(whole.channel, noise, TRIAL_SHARE), (1 - TRIAL_SHARE, TRIAL_SHARE), strict=True)
        kept, withheld = (
            replace(whole, channel=replace(whole.channel, fidelity=part), share=information_of(noise, share))
            for part, share in parts
        )
        return cls(kept, withheld)

    def at(self, laplacian: Laplacian, strength: float, start: Tensor) -> Try:
        image = self.kept.fit(laplacian, strength, start, _EVALUATIONS)
        return self._judged(strength, image)

    def _judged(self, strength: float, image: Tensor) -> Try:
        return Try(strength, image, self.withheld.misfit(self.shown(image))[0])

    def within(self, share: Tensor, other: Tensor) -> "Trial":
        """The trial of images that make up only a `share` of each voxel, beside an `other` one."""
        return replace(self, shown=lambda image: other.lerp(image, share))

    def best(self, laplacian: Laplacian, first: Try) -> Try:
        """From the `first` try, go up or down until the misfit rises on both sides."""
        tries = [self._judged(first.strength, first.image)]
        while len(tries) < _MOST_RUNGS:
            least = min(range(len(tries)), key=lambda index: tries[index].misfit)
            if least == 0:
                tries.insert(0, self.at(laplacian, tries[0].strength / _RUNG, tries[0].image))
            elif least == len(tries) - 1:
                tries.append(self.at(laplacian, tries[-1].strength * _RUNG, tries[-1].image))
            else:
                below, middle, above = (entry.misfit for entry in tries[least - 1 : least + 2])
                vertex = (below - above) / (2 * (below - 2 * middle + above))
                return tries[least]._replace(strength=tries[least].strength * _RUNG**vertex)
        return min(tries, key=lambda entry: entry.misfit)

    def trust(self, guided: Try, unguided: Try, likeness: Likeness) -> Tensor:
        """For each voxel, the probability that the guided image is the better one around it.

        The log odds are those of the whole image plus the region's share of the withheld log-likelihood ratio. To
        second order, that ratio is the sum of (guided − unguided) times the data's force halfway between them.
        """
        middle, difference = (guided.image + unguided.image) / 2, guided.image - unguided.image
        # Only detail counts. A haze in the air costs much likelihood where there is no background, and does no harm.
        detail = (difference - likeness.blur(difference, 1)) * (middle > _AIR * self.kept.level)
        shares = detail * self.withheld.force(middle)
        # A sum over a window that is 1 at its centre.
        voxels = math.prod(max(math.sqrt(2 * math.pi) * width, 1) for width in likeness.widths(_REGION))
        overall = min(max(_ODDS + _HANDED_DOWN * (unguided.misfit - guided.misfit), -2 * _ODDS), 2 * _ODDS)
        return torch.sigmoid(overall + voxels * likeness.blur(shares, _REGION))
