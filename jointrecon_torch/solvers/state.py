"""The channels within one run of Algorithm 2: their progress, when each is finished, and their result."""

import logging
from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from typing import Any

import torch
from torch import Tensor

from jointrecon_torch.model.edges import lend, normals_of
from jointrecon_torch.operators.gradient import Gradient
from jointrecon_torch.solvers.additions import guard, transfer
from jointrecon_torch.solvers.arguments import ITERATION_LIMIT, Plan
from jointrecon_torch.solvers.automatic.holdout import Holdout
from jointrecon_torch.solvers.inner.pdhg import Convergence
from jointrecon_torch.solvers.inner.subproblem import Scheme, Track
from jointrecon_torch.solvers.parameters import at
from jointrecon_torch.solvers.result import UNFINISHED, Result, Status

_log = logging.getLogger(__name__)


@dataclass
class Participant:
    """One channel's record. Its tensors are replaced, never changed."""

    plan: Plan
    track: Track
    gradient: Gradient
    holdout: Holdout | None
    disagreement: Tensor | None
    history: list[Convergence] = field(default_factory=list)
    status: Status = Status.RUNNING
    reason: str = UNFINISHED
    fitted_to: Sequence[Tensor] = ()

    @classmethod
    def of(cls, track: Track, plan: Plan, gradient: Gradient) -> "Participant":
        if plan.guard and plan.iterations and plan.iterations <= plan.guard.start:
            _log.warning(
                "The guard of %s never looks: it starts after %d iterations, and there are %d. Lower its start.",
                track.data.channel.name,
                plan.guard.start,
                plan.iterations,
            )
        holdout = Holdout.of(track, gradient) if plan.iterations is None else None
        return cls(plan, track, gradient, holdout, None if plan.guard is None else torch.zeros_like(track.image.real))

    def advance(self, edges: Sequence[tuple[Tensor, Tensor]], scheme: Scheme) -> None:
        """One Bregman step. `edges` has the subgradient and the image of each channel and prior."""
        plan, iteration = self.plan, self.track.iterations
        alpha, weights = at(plan.alpha, iteration), [at(weight, iteration) for weight in plan.weights]
        lenders = [edges[j] for j in plan.partners]
        if plan.polish and plan.iterations and (since := iteration + plan.polish.iterations - plan.iterations) >= 0:
            if since == 0:
                self.track = self.track.without_partners(guides=len(lenders))
            scheme, alpha = "directional", torch.full_like(alpha, plan.polish.alpha)
            weights = [torch.zeros_like(alpha), *[torch.full_like(alpha, 1 / len(lenders))] * len(lenders)]
            lenders = [(normals_of(image, self.gradient), image) for _, image in lenders]
        if plan.transfer and iteration % transfer.REFIT_EVERY == 0:
            self._fit_template([image for _, image in lenders])
        foreign = [lend(*lender, self.track.image, len(self.gradient.shape)) for lender in lenders]
        arguments = (plan.solver, alpha, self._guarded(weights), foreign, scheme)
        self.track = self.track.advance(*arguments)
        assert self.track.convergence is not None
        self.history.append(self.track.convergence)
        if self.holdout is not None:
            with torch.no_grad():
                self.holdout.record(replace(self.holdout.twin, template=self.track.template).advance(*arguments))

    def _fit_template(self, guides: Sequence[Tensor]) -> None:
        if list(map(id, guides)) != list(map(id, self.fitted_to)):
            template = transfer.fit_template(self.track.data, self.track.image, guides)
            self.track, self.fitted_to = replace(self.track, template=template), guides

    def _guarded(self, weights: list[Tensor]) -> list[Tensor]:
        settings, iteration = self.plan.guard, self.track.iterations
        if settings is None or self.disagreement is None or iteration < settings.start:
            return weights
        if settings.is_due(iteration):
            self.disagreement = self.disagreement.maximum(guard.disagreement(self.track, settings.threshold))
        coupled = 1 - self.disagreement
        return [1 - coupled * (1 - weights[0]), *(coupled * weight for weight in weights[1:])]


def hold_finished(members: Sequence[Participant]) -> None:
    """Hold the channels that are done. One that leans on others goes on for as long as they may help it."""

    def unfinished() -> list[Participant]:
        return [member for member in members if member.status == Status.RUNNING]

    for member in unfinished():
        if member.track.iterations == member.plan.iterations:
            member.status, member.reason = Status.COMPLETED, "did the iterations asked for"
    improving = [member for member in unfinished() if not (member.holdout and member.holdout.verdict())]
    for member in unfinished():
        if member.holdout is None:
            continue
        helped = any(other is members[j] for other in improving for j in member.plan.partners if j < len(members))
        watch = member.plan.guard
        # A guard needs time to look, and then to restore what it finds.
        helped |= watch is not None and member.track.iterations < watch.start + 3 * watch.every
        if verdict := member.holdout.verdict(patient=helped):
            member.status, member.reason = Status.AUTOMATIC, verdict
        elif member.track.iterations == ITERATION_LIMIT:
            member.status, member.reason = (
                Status.LIMIT,
                f"reached the limit of {ITERATION_LIMIT} automatic iterations",
            )


def result_of(members: Sequence[Participant], parameters: dict[str, Any], automatic: tuple[str, ...]) -> Result:
    """The state of the run."""
    tracks, statuses = [member.track for member in members], {member.status for member in members}
    iterations = tuple(track.iterations for track in tracks)
    return Result(
        images=tuple(track.image for track in tracks),
        names=tuple(str(track.data.channel.name) for track in tracks),
        status=next(s for s in (Status.RUNNING, Status.LIMIT, Status.AUTOMATIC, Status.COMPLETED) if s in statuses),
        iterations=iterations,
        reasons=tuple(member.reason for member in members),
        parameters={**parameters, "iterations": iterations},
        automatic=automatic,
        history=tuple(tuple(member.history) for member in members),
        subgradients=tuple(track.subgradient for track in tracks),
        auxiliary=tuple(dict(zip(m.plan.partners, m.track.auxiliary(), strict=False)) for m in members),
        unconverged=tuple(track.unconverged for track in tracks if track.unconverged is not None),
        disagreement={i: m.disagreement for i, m in enumerate(members) if m.disagreement is not None},
        ndim=len(tracks[0].grid.shape),
    )
