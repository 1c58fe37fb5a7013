"""Stops a channel without the truth, by cross-validation.

A twin of the channel reconstructs from nine tenths of its data, in step with it. The twin's prediction of the
last tenth improves while the iterations add structure, and levels off or worsens once they add noise.
"""

import math
from dataclasses import dataclass, field, replace

import torch
from torch import Tensor

from jointrecon_torch.model.channel import Channel
from jointrecon_torch.model.fidelities import Fidelity, Gaussian, Poisson
from jointrecon_torch.operators.gradient import Gradient
from jointrecon_torch.solvers.automatic.noise import dispersion
from jointrecon_torch.solvers.inner.data_term import DataTerm
from jointrecon_torch.solvers.inner.subproblem import Track
from jointrecon_torch.tensors import squared_magnitude
from jointrecon_torch.trees import map_tensors

_WITHHELD = 0.1

_RISE = 0.01
"""The relative rise of the error that counts as overfitting."""

_PROGRESS = {Gaussian: 5e-3, Poisson: 5e-4}
"""The relative fall that counts as progress. The error on a few counts is nearly all their own noise."""

_PATIENCE = 6
"""The iterations over which progress is judged. The first ones can be erratic, and are not judged."""


@dataclass
class Holdout:
    """The twin, the data withheld from it, and its error on them after each iteration."""

    twin: Track
    withheld: DataTerm
    errors: list[float] = field(default_factory=list)

    @classmethod
    @torch.no_grad()
    def of(cls, track: Track, gradient: Gradient) -> "Holdout":
        channel = map_tensors(torch.detach, track.data.channel)
        kept, withheld = (replace(channel, fidelity=part) for part in _split(channel, track.data))
        return cls(Track.start(kept, gradient), replace(track.data, channel=withheld, back_projection=None))

    def record(self, twin: Track) -> None:
        """Take the twin's next iterate."""
        assert twin.state is not None
        self.twin = twin
        self.errors.append(float(self.withheld.misfit(twin.state.data).sum()))

    def verdict(self, patient: bool = False) -> str:
        """Why the channel should stop now; empty if it should not. If `patient`, only stark overfitting counts."""
        errors = self.errors
        if len(errors) <= _PATIENCE:
            return ""
        if errors[-3] < errors[-2] < errors[-1] > (1 + _RISE * (5 if patient else 1)) * min(errors):
            return "began to predict withheld data worse"
        if patient or len(errors) < 2 * _PATIENCE:
            return ""
        progress = _PROGRESS[type(self.withheld.channel.fidelity)]
        settled = min(errors[-_PATIENCE:]) >= (1 - progress) * min(errors[:-_PATIENCE])
        return "no longer predicted withheld data better" if settled else ""


def _split(channel: Channel, data: DataTerm) -> tuple[Fidelity, Fidelity]:
    """Two independent measurements of the same image. Counts are thinned; Gaussian entries are dealt out."""
    fidelity = channel.fidelity
    generator = torch.Generator(channel.data.device).manual_seed(0)
    if isinstance(fidelity, Poisson):
        unit = dispersion(data)
        counts = (fidelity.data / unit).round()
        drawn = unit * torch.binomial(counts, torch.full_like(counts, _WITHHELD), generator=generator)
        kept = (fidelity.data - drawn).clamp(min=0) / (1 - _WITHHELD)
        return Poisson(kept, fidelity.background), Poisson(drawn / _WITHHELD, fidelity.background)
    chosen = _deal(data, generator)
    weights = 1 if fidelity.weights is None else fidelity.weights
    return Gaussian(fidelity.data, weights * ~chosen), Gaussian(fidelity.data, weights * chosen)


def _deal(data: DataTerm, generator: torch.Generator) -> Tensor:
    """The entries to withhold. They resemble what is missing: whole lines if lines are, and all coils of a sample."""
    channel = data.channel
    sampled = channel.operator.sampled()
    if sampled is None or channel.operator.nonnegative_entries:
        sampled = data.seen
    elif not sampled.all():
        for axis in range(sampled.ndim):
            if torch.equal(sampled.all(axis), sampled.any(axis)):
                sampled = sampled.narrow(axis, 0, 1)
    candidates = sampled.clone()
    if channel.data.is_complex() and not channel.operator.nonnegative_entries:
        # The twin cannot do without the centre of k-space, which would also rule its error.
        energy = squared_magnitude(channel.data).sum_to_size(sampled.shape)
        candidates &= energy <= energy[sampled].kthvalue(math.ceil(0.8 * int(sampled.sum()))).values
    chance = torch.rand(sampled.shape, device=sampled.device, generator=generator).masked_fill(~candidates, 2)
    return chance <= chance.flatten().kthvalue(math.ceil(_WITHHELD * int(candidates.sum())) or 1).values
