"""Stops a channel without the truth, by cross-validation.

A twin of the channel reconstructs from nine tenths of its data, in step with it. The twin's prediction of the
last tenth improves while the iterations add structure, and levels off or worsens once they add noise.
"""

from dataclasses import dataclass, field, replace

import torch
from torch import Tensor

from jointrecon_torch.model.channel import Channel
from jointrecon_torch.model.fidelities import Fidelity, Gaussian, Poisson
from jointrecon_torch.operators.gradient import Gradient
from jointrecon_torch.solvers.data_term import DataTerm
from jointrecon_torch.solvers.noise import dispersion
from jointrecon_torch.solvers.track import Track
from jointrecon_torch.trees import map_tensors

_WITHHELD = 0.1
_RISE = 0.02
_PROGRESS = 2e-3

_PATIENCE = 8
"""The iterations over which progress is judged."""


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

    @property
    def overfits(self) -> bool:
        """Whether the error has risen twice running, to clearly above its least."""
        last = self.errors[-3:]
        return len(last) == 3 and last[0] < last[1] < last[2] and last[2] > (1 + _RISE) * min(self.errors)

    @property
    def settled(self) -> bool:
        """Whether the last iterations brought next to nothing."""
        if len(self.errors) < 2 * _PATIENCE:
            return False
        return min(self.errors[-_PATIENCE:]) > (1 - _PROGRESS) * min(self.errors[:-_PATIENCE])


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
    chance = torch.rand(data.seen.shape, device=channel.data.device, generator=generator)
    chosen: Tensor = (chance < _WITHHELD) & ~_outstanding(channel.data, data.seen)
    weights = 1 if fidelity.weights is None else fidelity.weights
    return Gaussian(fidelity.data, weights * ~chosen), Gaussian(fidelity.data, weights * chosen)


def _outstanding(values: Tensor, seen: Tensor) -> Tensor:
    """Entries far above the rest, such as the centre of k-space: the twin needs them, and they would rule its error."""
    magnitude = values.abs()
    return magnitude > 5 * magnitude[..., seen].mean()
