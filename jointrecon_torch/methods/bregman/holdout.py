"""Withheld data, which judge a reconstruction without the truth.

A twin of the channel reconstructs from nine tenths of its data, in step with it. The twin's prediction of the
last tenth improves while the iterations add structure, and levels off or worsens once they add noise.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import torch

from jointrecon_torch._core.trees import map_tensors
from jointrecon_torch.model.fidelities import Fidelity
from jointrecon_torch.model.noise import Noise
from jointrecon_torch.model.withheld import TRIAL_SHARE, split
from jointrecon_torch.optimise.pdhg.settings import PDHG
from jointrecon_torch.optimise.pdhg.subproblem import Estimate, Subproblem

_WITHHELD = 0.1
"""As in tenfold cross-validation: the twin is then nearly the channel, and the rest still enough to judge it."""


# These three were chosen so that the stop lands near the best iteration on BrainWeb slices and on measured MRI.
_RISE = 0.01
"""The relative rise of the error that counts as overfitting."""

_PROGRESS, _NOISY_PROGRESS = 5e-3, 5e-4
"""The relative fall that counts as progress. The error on a few counts, or a noisier image, is nearly all noise."""

_PATIENCE = 6
"""The iterations over which progress is judged. The first ones can be erratic, and are not judged."""


@dataclass(frozen=True)
class Holdout:
    """The twin's problem, and the data that are withheld from it."""

    twin: Subproblem
    withheld: Fidelity
    progress: tuple[float, ...]
    """For each case, the relative fall of the error that counts as progress."""
    share: float
    offsets: tuple[float, ...] = ()

    @classmethod
    @torch.no_grad()
    def of(cls, subproblem: Subproblem, noise: Noise, solver: PDHG, stops: bool) -> "Holdout":
        """A twin that `stops` the run has to be nearly the channel. Any other leaves more data to judge by."""
        channel, share = map_tensors(torch.detach, subproblem.channel), _WITHHELD if stops else TRIAL_SHARE
        kept, withheld = split(channel, noise, share)
        progress = tuple(_NOISY_PROGRESS if withheld.counted or own else _PROGRESS for own in noise.correlations)
        twin = Subproblem.of(replace(channel, fidelity=kept), subproblem.nabla, solver)
        holdout = cls(twin, withheld, progress, share)
        if withheld.exposure is None:
            return holdout
        # A list's misfit has no natural zero. Its histogram's would start at a few units for each withheld event.
        events, first = holdout.twin.data.total(withheld.data).flatten(), holdout.error(holdout.twin.start())
        return replace(holdout, offsets=tuple((2 * events - events.new_tensor(first)).tolist()))

    def error(self, estimate: Estimate) -> list[float]:
        """How badly the twin's estimate predicts the withheld data, for each case."""
        terms = self.withheld.terms(self.withheld.interior(self.twin.prediction(estimate)))
        errors = self.twin.data.total(terms).flatten().tolist()
        return [error + offset for error, offset in zip(errors, self.offsets, strict=True)] if self.offsets else errors

    def verdict(self, case: int, errors: Sequence[float], patient: bool = False) -> str:
        """Why a case with these errors should stop; empty if it should not. If `patient`, only a stark rise counts."""
        if len(errors) <= _PATIENCE:
            return ""
        if errors[-3] < errors[-2] < errors[-1] > (1 + _RISE * (5 if patient else 1)) * min(errors):
            return "began to predict withheld data worse"
        if patient or len(errors) < 2 * _PATIENCE:
            return ""
        settled = min(errors[-_PATIENCE:]) >= (1 - self.progress[case]) * min(errors[:-_PATIENCE])
        return "no longer predicted withheld data better" if settled else ""
