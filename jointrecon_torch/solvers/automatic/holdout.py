"""Withheld data, which judge a reconstruction without the truth.

A twin of the channel reconstructs from nine tenths of its data, in step with it. The twin's prediction of the
last tenth improves while the iterations add structure, and levels off or worsens once they add noise.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace

import torch
from torch import Tensor

from jointrecon_torch.model.channel import Channel
from jointrecon_torch.model.fidelities import Fidelity
from jointrecon_torch.solvers.automatic.noise import Noise
from jointrecon_torch.solvers.inner.subproblem import Estimate, Subproblem
from jointrecon_torch.tensors import squared_magnitude
from jointrecon_torch.trees import map_tensors

_WITHHELD = 0.1
"""As in tenfold cross-validation: the twin is then nearly the channel, and the rest still enough to judge it."""

# These three were chosen so that the stop lands near the best iteration on BrainWeb slices and on measured MRI.
_RISE = 0.01
"""The relative rise of the error that counts as overfitting."""

_PROGRESS, _PROGRESS_ON_COUNTS = 5e-3, 5e-4
"""The relative fall that counts as progress. The error on a few counts is nearly all their own noise."""

_PATIENCE = 6
"""The iterations over which progress is judged. The first ones can be erratic, and are not judged."""


@dataclass(frozen=True)
class Holdout:
    """The twin's problem, and the data that are withheld from it."""

    twin: Subproblem
    withheld: Fidelity

    @classmethod
    @torch.no_grad()
    def of(cls, subproblem: Subproblem, noise: Noise, steady: bool | None) -> "Holdout":
        channel = map_tensors(torch.detach, subproblem.channel)
        kept, withheld = split(channel, noise, _WITHHELD)
        return cls(Subproblem.of(replace(channel, fidelity=kept), subproblem.nabla, steady), withheld)

    def error(self, estimate: Estimate) -> list[float]:
        """How badly the twin's estimate predicts the withheld data, for each case."""
        terms = self.withheld.terms(self.withheld.interior(self.twin.prediction(estimate)))
        return self.twin.data.total(terms).flatten().tolist()

    def verdict(self, errors: Sequence[float], patient: bool = False) -> str:
        """Why a case with these errors should stop; empty if it should not. If `patient`, only a stark rise counts."""
        if len(errors) <= _PATIENCE:
            return ""
        if errors[-3] < errors[-2] < errors[-1] > (1 + _RISE * (5 if patient else 1)) * min(errors):
            return "began to predict withheld data worse"
        if patient or len(errors) < 2 * _PATIENCE:
            return ""
        progress = _PROGRESS_ON_COUNTS if self.withheld.counted else _PROGRESS
        settled = min(errors[-_PATIENCE:]) >= (1 - progress) * min(errors[:-_PATIENCE])
        return "no longer predicted withheld data better" if settled else ""


def split(channel: Channel, noise: Noise, share: float) -> tuple[Fidelity, Fidelity]:
    """Two independent measurements of the channel's image, of which the second has `share` of the data."""
    ndim = len(channel.operator.data_shape)
    return channel.fidelity.split(share, lambda: _deal(channel, noise.seen, share), noise.dispersion, ndim)


def _deal(channel: Channel, seen: Tensor, share: float) -> Tensor:
    """The entries to withhold. They resemble what is missing: whole lines if lines are, and all coils of a sample."""
    sampled = channel.operator.sampled()
    if sampled is None or channel.operator.nonnegative_entries:
        sampled = seen
    elif not sampled.all():
        for axis in range(sampled.ndim):
            if torch.equal(sampled.all(axis), sampled.any(axis)):
                sampled = sampled.narrow(axis, 0, 1)
    generator = torch.Generator(sampled.device).manual_seed(0)
    chance = torch.rand(sampled.shape, device=sampled.device, generator=generator)

    def of_case(data: Tensor) -> Tensor:
        candidates = sampled
        if data.is_complex() and not channel.operator.nonnegative_entries:
            # The twin cannot do without the centre of k-space, which would also rule its error.
            energy = squared_magnitude(data).sum_to_size(sampled.shape)
            candidates = sampled & (energy <= energy[sampled].kthvalue(math.ceil(0.8 * int(sampled.sum()))).values)
        ranks = chance.masked_fill(~candidates, 2)
        return ranks <= ranks.flatten().kthvalue(math.ceil(share * int(candidates.sum())) or 1).values

    shape = channel.operator.data_shape
    dealt = torch.stack([of_case(data) for data in channel.data.reshape(-1, *shape)])
    if (dealt == dealt[0]).all():
        return dealt[0]
    return dealt.reshape(*channel.batch, *[1] * (len(shape) - sampled.ndim), *sampled.shape)
