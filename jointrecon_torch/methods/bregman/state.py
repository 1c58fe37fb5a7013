"""All that changes in a run. It holds no operator and no data, and a step replaces it rather than changing it."""

from dataclasses import dataclass
from typing import Any, NamedTuple

from torch import Tensor

from jointrecon_torch._core.tensors import Shape
from jointrecon_torch.methods.status import UNFINISHED, Status
from jointrecon_torch.optimise.pdhg.loop import Convergence
from jointrecon_torch.optimise.pdhg.subproblem import Estimate


class Progress(NamedTuple):
    """How far one case of a channel has come."""

    iterations: int = 0
    status: Status = Status.RUNNING
    reason: str = UNFINISHED
    errors: tuple[float, ...] = ()
    """The twin's error on the withheld data, after each iteration."""
    swing: float = 0.0
    """For counts with a twin: the share by which the last iteration changed the image's total."""


@dataclass(frozen=True)
class ChannelState:
    """One channel after `len(history)` Bregman steps."""

    estimate: Estimate
    cases: tuple[Progress, ...]
    memories: dict[str, dict[str, Any]]
    """What each addition keeps, by its label."""
    twin: Estimate | None = None
    """The reconstruction that the automatic stop watches."""
    history: tuple[Convergence, ...] = ()
    trail: Tensor | None = None
    """What carries a damped gradient to the earlier subgradients: see `Damping`."""

    @property
    def running(self) -> bool:
        return any(case.status == Status.RUNNING for case in self.cases)

    @property
    def slowest(self) -> Progress:
        """The case that speaks for the channel: one that is running, or else the one that went on longest."""
        return max(self.cases, key=lambda case: (case.status == Status.RUNNING, case.iterations))


@dataclass(frozen=True)
class RunState:
    """The state of Algorithm 2."""

    channels: tuple[ChannelState, ...]
    shape: Shape
    signatures: tuple[Tensor, ...]
    """Each channel's `data_fingerprint`, by which a resumed run knows that they are the same."""
    choices: tuple[dict[str, Any], ...]
    """Each channel's automatic choices, which a resumed run keeps."""

    @property
    def iteration(self) -> int:
        return max(len(channel.history) for channel in self.channels)

    @property
    def status(self) -> Status:
        statuses = {case.status for channel in self.channels for case in channel.cases}
        return next(s for s in (Status.RUNNING, Status.LIMIT, Status.AUTOMATIC, Status.COMPLETED) if s in statuses)
