"""One channel's part in Algorithm 2: what it is asked to do, and its step."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Literal

import torch
from torch import Tensor

from jointrecon_torch.model.edges import lend
from jointrecon_torch.solvers.additions.protocol import Addition, Lender, Memory, Step
from jointrecon_torch.solvers.automatic.holdout import Holdout
from jointrecon_torch.solvers.automatic.noise import Noise
from jointrecon_torch.solvers.engine.flat import total
from jointrecon_torch.solvers.inner.pdhg import Convergence
from jointrecon_torch.solvers.inner.regulariser import CouplingTerms
from jointrecon_torch.solvers.inner.settings import PDHG
from jointrecon_torch.solvers.inner.subproblem import Estimate, Subproblem
from jointrecon_torch.solvers.parameters import at
from jointrecon_torch.solvers.state import ChannelState, Progress
from jointrecon_torch.solvers.status import Status
from jointrecon_torch.tensors import safe_divide
from jointrecon_torch.trees import select_cases

Scheme = Literal["infimal_convolution", "bregman"]


@dataclass(frozen=True)
class ChannelSettings:
    """What one channel is asked to do. `alpha` and `weights` are courses over the iterations."""

    alpha: Tensor
    weights: tuple[Tensor, ...]
    """The own weight, and then each partner's."""
    partners: tuple[int, ...]
    """The other channels and priors that it is coupled to."""
    iterations: tuple[int, ...] | None
    """For each case; None if the data decide."""
    scheme: Scheme
    solver: PDHG
    additions: dict[str, Addition]
    """By a label that names each one's memory."""

    @property
    def planned(self) -> int | None:
        """The iterations of the case that has most."""
        return None if self.iterations is None else max(self.iterations)

    @property
    def judged(self) -> bool:
        """Whether a twin has to find the number of iterations."""
        return self.iterations is None and not any(addition.replaces_image for addition in self.additions.values())


@dataclass(frozen=True)
class ChannelRun:
    """All about a channel that stays the same throughout a run."""

    subproblem: Subproblem
    noise: Noise
    settings: ChannelSettings
    holdout: Holdout | None

    def start(self, subgradient: Tensor | None) -> ChannelState:
        """A rough image, with the given subgradient or 0."""
        estimate = self.subproblem.start()
        if subgradient is not None:
            estimate = estimate._replace(subgradient=subgradient)
        cases = (Progress(),) * math.prod(self.subproblem.channel.batch)
        return ChannelState(estimate, cases, {}, None if self.holdout is None else self.holdout.twin.start())

    def advance(self, state: ChannelState, lenders: Sequence[Lender]) -> ChannelState:
        """One Bregman step, between the additions' hooks. `lenders` are all channels and priors."""
        step, memories = self._step(state, lenders)
        for label, addition in self.settings.additions.items():
            step = _checked(addition.before(step, memories[label]), step, addition)
        foreign = [lend(other.edges, other.image, step.image, len(step.channel.shape)) for other in step.lenders]
        estimate, convergence = self._solve(step, foreign, memories)

        twin, cases = state.twin, [case._replace(iterations=case.iterations + 1) for case in state.cases]
        if self.holdout is not None and twin is not None:
            with torch.no_grad():
                beside = step.replace(image=twin.image, subproblem=self.holdout.twin, estimate=twin)
                twin, _ = self._solve(beside, foreign, {label: dict(kept) for label, kept in memories.items()})
                rows = zip(cases, self.holdout.error(twin), self._swings(state.estimate, estimate), strict=True)
                cases = [case._replace(errors=(*case.errors, error), swing=swing) for case, error, swing in rows]
        advanced = ChannelState(estimate, tuple(cases), memories, twin, (*state.history, convergence))
        return _holding_finished_cases(advanced, state)

    def finish(self, state: ChannelState, lenders: Sequence[Lender]) -> ChannelState:
        """The state as the additions' last hooks leave it."""
        step, memories = self._step(state, lenders)
        for label, addition in self.settings.additions.items():
            step = _checked(addition.finish(step, memories[label]), step, addition)
        if step.image is state.estimate.image:
            return replace(state, memories=memories)
        return replace(state, estimate=self.subproblem.moved(state.estimate, step.image), memories=memories)

    def _step(self, state: ChannelState, lenders: Sequence[Lender]) -> tuple[Step, dict[str, Memory]]:
        """What the hooks get: the next step as the settings have it, and a copy of each addition's memory."""
        settings, iteration = self.settings, len(state.history)
        step = Step(
            image=state.estimate.image,
            alpha=at(settings.alpha, iteration),
            weights=[at(weight, iteration) for weight in settings.weights],
            lenders=[lenders[j] for j in settings.partners],
            iteration=iteration,
            planned=settings.planned,
            subproblem=self.subproblem,
            estimate=state.estimate,
            noise=self.noise,
        )
        return step, {label: dict(state.memories.get(label, {})) for label in settings.additions}

    def _swings(self, old: Estimate, new: Estimate) -> list[float]:
        channel = self.subproblem.channel
        before, now = (estimate.image.abs().reshape(math.prod(channel.batch), -1).sum(-1) for estimate in (old, new))
        return (channel.fidelity.counted * safe_divide((now - before).abs(), now)).tolist()

    def _solve(self, step: Step, foreign: list[Tensor], memories: dict[str, Memory]) -> tuple[Estimate, Convergence]:
        terms = _terms(step, foreign, self.settings.scheme)
        estimate, convergence = step.subproblem.solve(step.estimate, self.settings.solver, step.alpha, terms)
        step = step.replace(image=estimate.image, estimate=estimate)
        for label, addition in self.settings.additions.items():
            step = _checked(addition.after(step, memories[label]), step, addition)
        if step.image is not estimate.image:
            estimate = step.subproblem.moved(estimate, step.image)
        return estimate, convergence


def _terms(step: Step, foreign: list[Tensor], scheme: Scheme) -> CouplingTerms:
    own, weights = step.estimate.subgradient, step.weights
    if step.directional:
        return CouplingTerms(weights, [own], foreign, step.template)
    if scheme == "infimal_convolution":
        return CouplingTerms(weights, [own, *foreign], [], step.template)
    # Plain Bregman distances add up to one, to the weighted mean of their subgradients.
    axis, whole = -len(step.channel.shape) - 1, total(weights)
    mean = total((w / whole).unsqueeze(axis) * q for w, q in zip(weights, [own, *foreign], strict=True))
    return CouplingTerms([whole], [mean], [], step.template)


def _checked(new: Step, old: Step, addition: Addition) -> Step:
    name = type(addition).__name__
    if not isinstance(new, Step):
        raise TypeError(f"A hook of {name} returned {type(new).__name__}. Return the step, or step.replace(...).")
    if (new.image.shape, new.image.dtype) != (old.image.shape, old.image.dtype):
        raise ValueError(f"{name} must keep the image's shape {tuple(old.image.shape)} and its {old.image.dtype}.")
    if len(new.weights) != 1 + len(new.lenders):
        raise ValueError(f"{name} must leave an own weight and one weight for each lender.")
    return new


def _holding_finished_cases(new: ChannelState, old: ChannelState) -> ChannelState:
    """The cases of a batch that have stopped keep their images, so that each ends as it would alone."""
    running = [case.status == Status.RUNNING for case in old.cases]
    if all(running):
        return new
    image = new.estimate.image
    chosen = torch.tensor(running, device=image.device)
    memories = {
        label: {
            key: select_cases(chosen, value, old.memories[label][key])
            if getattr(value, "shape", None) == image.shape and key in old.memories.get(label, ())
            else value
            for key, value in memory.items()
        }
        for label, memory in new.memories.items()
    }
    cases = tuple(a if go else b for go, a, b in zip(running, new.cases, old.cases, strict=True))
    return replace(new, estimate=select_cases(chosen, new.estimate, old.estimate), cases=cases, memories=memories)
