"""Tries penalties on three quarters of the data, and lets the last quarter judge them."""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import torch
from torch import Tensor

from jointrecon_torch.analysis.trust import Trust
from jointrecon_torch.model.noise import Noise
from jointrecon_torch.model.withheld import TRIAL_SHARE, Withheld, information_of, split
from jointrecon_torch.optimise.evidence import Evidence
from jointrecon_torch.optimise.fitting import Fit
from jointrecon_torch.regularisers.constants import Number
from jointrecon_torch.regularisers.graph import Laplacian
from jointrecon_torch.regularisers.likeness import Likeness

_TRUST = Trust(beyond=1.2, presumed=1.0, agreement=8.0, ceiling=1.3)


class Try(NamedTuple):
    """A strength, with its image and the withheld data's misfit."""

    strength: Any
    image: Tensor
    misfit: Tensor


@dataclass(frozen=True)
class Trial:
    """The two parts of a case's data."""

    kept: Evidence
    withheld: Evidence
    likeness: Likeness
    solve: Callable[[Fit, Tensor], Tensor]
    """Gives a fit's image, from a start. Only its prediction has to settle."""
    shown: Callable[[Tensor], Tensor] = torch.clone
    """Gives what the withheld data see of an image."""
    caution: float = 0.0
    """The misfit that a search adds for a squared rung from where it began. A few counts would lead it anywhere."""
    solve_nearby: Callable[[Fit, Tensor], Tensor] | None = None
    """A quicker `solve`, from the image of the next rung."""

    @classmethod
    def of(
        cls,
        whole: Evidence,
        noise: Noise,
        likeness: Likeness,
        solve: Callable[[Fit, Tensor], Tensor],
        caution: float = 0.0,
    ) -> "Trial":
        parts = zip(split(whole.channel, noise, TRIAL_SHARE), (1 - TRIAL_SHARE, TRIAL_SHARE), strict=True)
        kept, withheld = (
            replace(whole, channel=replace(whole.channel, fidelity=part), share=information_of(noise, share))
            for part, share in parts
        )
        return cls(kept, withheld, likeness, solve, caution=caution)

    def at(self, laplacian: Laplacian, strength: Number, start: Tensor) -> Try:
        return self.judged(strength, self.solve(Fit(self.kept, laplacian, strength), start))

    def judged(self, strength: Number, image: Tensor) -> Try:
        return Try(strength, image, self.withheld.misfit(self.shown(image))[0])

    def within(self, share: Tensor, other: Tensor) -> "Trial":
        """The trial of images that make up only a `share` of each voxel, beside an `other` one."""
        return replace(self, shown=lambda image: other.lerp(image, share))

    def best(self, laplacian: Laplacian, first: Try) -> tuple[float, Try]:
        """From the `first` try, go up or down until the misfit rises on both sides.

        Returns the strength at the lowest point of a parabola through the last three, and the nearest try.
        """
        constants, tries = self.likeness.constants, [self.judged(first.strength, first.image)]
        nearby = replace(self, solve=self.solve_nearby or self.solve)
        while True:
            rungs = [math.log(entry.strength / first.strength, constants.rung) for entry in tries]
            misfits = [entry.misfit.item() + self.caution * rung**2 for entry, rung in zip(tries, rungs, strict=True)]
            least = misfits.index(min(misfits))
            if len(tries) == constants.most_rungs:
                return tries[least].strength, tries[least]
            if least == 0:
                tries.insert(0, nearby.at(laplacian, tries[0].strength / constants.rung, tries[0].image))
            elif least == len(tries) - 1:
                tries.append(nearby.at(laplacian, tries[-1].strength * constants.rung, tries[-1].image))
            else:
                below, middle, above = misfits[least - 1 : least + 2]
                vertex = (below - above) / (2 * (below - 2 * middle + above))
                return tries[least].strength * constants.rung**vertex, tries[least]

    def calm(self, image: Tensor) -> Tensor:
        """1, and down to 0 around very hot voxels. Their many counts would decide for all of the image."""
        excess = (image / self.withheld.level - self.likeness.constants.hot).clamp(min=0)
        return (-3 * self.likeness.blur(excess, 1)).exp()

    @torch.no_grad()
    def support(self, guided: Tensor, unguided: Tensor) -> float:
        """The log-likelihood ratio of the withheld data for the guided image."""
        mixed = unguided.lerp(guided, self.calm(unguided))
        return (self.withheld.misfit(unguided)[0] - self.withheld.misfit(mixed)[0]).item()

    def share(self, guided: Tensor, unguided: Tensor) -> Tensor:
        """For each voxel, from 0 to 1, the part of the guided image in the mix that the withheld data ask for."""
        likeness, constants, withheld = self.likeness, self.likeness.constants, self.withheld
        # A haze in the air costs much likelihood where there is no background, and does no harm.
        change = (guided - unguided) * ((guided + unguided) / (2 * constants.air * withheld.level)).square().tanh()
        change = change * self.calm(unguided)
        rest = Withheld(withheld.channel.fidelity, withheld.share * withheld.weights)
        return _TRUST.of(change, unguided, withheld.channel, rest, likeness.widths(constants.region))[0]
