"""A channel within one run of Algorithm 2: its plan, its progress, and when it is finished."""

from collections.abc import Sequence
from dataclasses import dataclass, field

import torch
from torch import Tensor

from jointrecon_torch.operators.gradient import Gradient
from jointrecon_torch.solvers.holdout import Holdout
from jointrecon_torch.solvers.parameters import at
from jointrecon_torch.solvers.pdhg import Convergence
from jointrecon_torch.solvers.problem import ITERATION_LIMIT, Plan
from jointrecon_torch.solvers.result import Status
from jointrecon_torch.solvers.track import Track


@dataclass
class Participant:
    """The one mutable record of a run. Its tensors are replaced, never changed."""

    plan: Plan
    track: Track
    holdout: Holdout | None
    disagreement: Tensor | None
    history: list[Convergence] = field(default_factory=list)
    status: Status = Status.RUNNING
    reason: str = ""

    @classmethod
    def of(cls, track: Track, plan: Plan, gradient: Gradient) -> "Participant":
        holdout = Holdout.of(track, gradient) if plan.iterations is None else None
        return cls(plan, track, holdout, None if plan.guard is None else torch.zeros_like(track.image.real))

    def advance(self, foreign: Sequence[Tensor], signed: bool) -> None:
        """One Bregman step, with the partners' subgradients."""
        plan, iteration = self.plan, self.track.iterations
        alpha, weights = at(plan.alpha, iteration), [at(weight, iteration) for weight in plan.weights]
        self.track = self.track.advance(plan.solver, alpha, weights, foreign, signed)
        assert self.track.convergence is not None
        self.history.append(self.track.convergence)
        if self.holdout is not None:
            with torch.no_grad():
                self.holdout.record(self.holdout.twin.advance(plan.solver, alpha, weights, foreign, signed))

    @staticmethod
    def hold_finished(members: Sequence["Participant"]) -> None:
        """Hold the channels that are done. One that has merely settled goes on while others may still help it."""
        for member in members:
            if member.reason:
                continue
            if member.track.iterations == member.plan.iterations:
                member._finish(Status.COMPLETED, "did the iterations asked for")
            elif member.holdout and member.holdout.overfits:
                member._finish(Status.AUTOMATIC, "began to predict withheld data worse")
        running = [member for member in members if not member.reason]
        all_settled = all(member.holdout and member.holdout.settled for member in running)
        for member in running:
            if member.holdout and member.holdout.settled and (all_settled or not member.plan.partners):
                member._finish(Status.AUTOMATIC, "no longer predicted withheld data better")
            elif member.holdout and member.track.iterations == ITERATION_LIMIT:
                member._finish(Status.LIMIT, f"reached the limit of {ITERATION_LIMIT} automatic iterations")

    def _finish(self, status: Status, reason: str) -> None:
        self.status, self.reason = status, reason
