"""Withheld data, which judge a reconstruction without the truth.

A twin of the channel reconstructs from nine tenths of its data, in step with it. The twin's prediction of the
last tenth improves while the iterations add structure, and levels off or worsens once they add noise.
"""

import copy
import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

import torch
from torch import Tensor

from jointrecon_torch.model.channel import Channel
from jointrecon_torch.model.fidelities import Fidelity, Gaussian
from jointrecon_torch.solvers.automatic.noise import Noise, white_noise
from jointrecon_torch.solvers.inner.settings import PDHG
from jointrecon_torch.solvers.inner.subproblem import Estimate, Subproblem
from jointrecon_torch.tensors import case_of, squared_magnitude
from jointrecon_torch.trees import map_tensors, select_cases

_WITHHELD = 0.1
"""As in tenfold cross-validation: the twin is then nearly the channel, and the rest still enough to judge it."""

TRIAL_SHARE = 0.25
"""What is withheld to choose between images that differ little, and in each region by itself."""

# These three were chosen so that the stop lands near the best iteration on BrainWeb slices and on measured MRI.
_RISE = 0.01
"""The relative rise of the error that counts as overfitting."""

_PROGRESS, _NOISY_PROGRESS = 5e-3, 5e-4
"""The relative fall that counts as progress. The error on a few counts, or a noisier image, is nearly all noise."""

_PATIENCE = 6
"""The iterations over which progress is judged. The first ones can be erratic, and are not judged."""


class Withheld(NamedTuple):
    """Withheld data. The sum of their terms times `weights` is their negative log-likelihood."""

    fidelity: Fidelity
    weights: Tensor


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


def split(channel: Channel, noise: Noise, share: float) -> tuple[Fidelity, Fidelity]:
    """Two independent measurements of the channel's image, of which the second has `share` of the data."""
    ndim = len(channel.operator.data_shape)
    if all(noise.correlations):
        return _recorrupted(channel, noise, share)
    parts = channel.fidelity.split(share, lambda: _deal(channel, noise.seen, share), noise.dispersion, ndim)
    if not any(noise.correlations):
        return parts
    shape = channel.data.shape
    chosen = torch.tensor([bool(own) for own in noise.correlations], device=channel.data.device)
    mixed = [
        select_cases(chosen, *((part.signal, part.inverse_variance().expand(shape)) for part in pair))
        for pair in zip(_recorrupted(channel, noise, share), parts, strict=True)
    ]
    return Gaussian(*mixed[0]), Gaussian(*mixed[1])


def weighed(part: Fidelity, noise: Noise, share: float) -> Withheld:
    """The second part of a `split`."""
    return Withheld(part, noise.weights * information_of(noise, share))


def information_of(noise: Noise, share: float) -> float:
    """The factor on the likelihood of a part with this `share` of the data.

    Counts and correlated noise are split into two noisier copies of every entry. Other data are dealt out.
    """
    return share if noise.channel.fidelity.counted or any(noise.correlations) else 1.0


def _recorrupted(channel: Channel, noise: Noise, share: float) -> tuple[Fidelity, Fidelity]:
    """For correlated noise, which withheld voxels would share with their neighbours."""
    cases = channel.data.reshape(-1, *channel.operator.data_shape)
    pairs = zip(noise.correlations, cases, strict=True)
    drawn = [0 * image if own is None else own.like(image, white_noise(image)) for own, image in pairs]
    return noisier_pair(channel, torch.stack(drawn).reshape(channel.data.shape), share)


def noisier_pair(channel: Channel, extra: Tensor, share: float) -> tuple[Fidelity, Fidelity]:
    """With `extra` noise n like the data f's own, f + a n and f − n / a are independent (Pang et al., CVPR 2021)."""
    factor = math.sqrt(share / (1 - share))
    first, second = copy.copy(channel.fidelity), copy.copy(channel.fidelity)
    first.data, second.data = channel.data + factor * extra, channel.data - extra / factor
    return first, second


def _deal(channel: Channel, seen: Tensor, share: float) -> Tensor:
    """The entries to withhold. They resemble what is missing: whole lines if lines are, and all coils of a sample."""
    if channel.operator.batch:
        shape = channel.operator.data_shape
        dealt_out = [_deal(channel.of_case(i), case_of(seen, i, len(shape)), share) for i in channel.indices()]
        return torch.stack([part.expand(shape) for part in dealt_out]).reshape(channel.data.shape)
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
