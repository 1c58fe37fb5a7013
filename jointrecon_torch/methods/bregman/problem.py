"""A run's fixed part, which starts a state and turns one into a result."""

from dataclasses import dataclass, replace
from typing import Any

import torch
from torch import Tensor

from jointrecon_torch.methods.bregman import resuming
from jointrecon_torch.methods.bregman.additions.protocol import Lender
from jointrecon_torch.methods.bregman.channel_run import ChannelRun
from jointrecon_torch.methods.bregman.damping import Damping
from jointrecon_torch.methods.bregman.state import ChannelState, RunState
from jointrecon_torch.methods.pooled.base import BasePool
from jointrecon_torch.methods.result import Result, with_fit_checked
from jointrecon_torch.methods.status import Status
from jointrecon_torch.operators.rigid import Rigid


@dataclass(frozen=True)
class Problem:
    """The checked arguments of `coupled_bregman`, with every automatic choice made but the iterations."""

    runs: tuple[ChannelRun, ...]
    priors: tuple[Lender, ...]
    initial_subgradients: tuple[Tensor | None, ...]
    damping: Damping
    parameters: dict[str, Any]
    automatic: tuple[str, ...]
    choices: tuple[dict[str, Any], ...]
    motion: dict[int, Rigid]
    notices: tuple[str, ...]
    """Sentences on what was asked for, and is left out."""

    def start(self, earlier: RunState | None = None) -> RunState:
        """The first state, or the one that goes on from an `earlier` run."""
        if earlier is None:
            channels = tuple(run.start(q) for run, q in zip(self.runs, self.initial_subgradients, strict=True))
        else:
            channels = resuming.reopened(self.runs, earlier)
        signatures = tuple(resuming.signature(run.subproblem.channel) for run in self.runs)
        return RunState(channels, self.runs[0].subproblem.grid.shape, signatures, self.choices)

    def lenders(self, state: RunState) -> list[Lender]:
        """Every channel as the last iteration left it, and then the priors."""
        lenders = []
        for run, own in zip(self.runs, state.channels, strict=True):
            edges = self.damping.lent(own.estimate.subgradient, own.trail)
            counted = run.subproblem.channel.fidelity.counted
            lenders.append(Lender(own.estimate.image, edges, len(own.history), counted))
        return [*lenders, *self.priors]

    def result(self, state: RunState) -> Result:
        """The images so far."""
        notes = [(index, memory) for index, own in enumerate(state.channels) for memory in own.memories.values()]
        chosen = list(enumerate(self.choices))
        findings: dict[int, dict[str, Any]] = {}
        for index, own_choices in chosen:
            if found := {key: value for key, value in own_choices.items() if key in ("motion", "offset") and value}:
                findings[index] = found
        for index, memory in notes:
            if "findings" in memory:
                findings[index] = findings.get(index, {}) | memory["findings"]
        pairs = list(zip(self.runs, state.channels, strict=True))
        estimates = [own.estimate for own in state.channels]
        return Result(
            images=tuple(estimate.image for estimate in estimates),
            names=tuple(str(run.subproblem.channel.name) for run in self.runs),
            status=state.status,
            iterations=tuple(own.slowest.iterations for own in state.channels),
            reasons=tuple(own.slowest.reason for own in state.channels),
            parameters=self._parameters(state),
            automatic=self.automatic,
            history=tuple(own.history for own in state.channels),
            subgradients=tuple(estimate.subgradient for estimate in estimates),
            auxiliary=tuple(
                dict(zip(run.settings.partners, run.subproblem.auxiliary(own.estimate), strict=False))
                for run, own in pairs
            ),
            unconverged=tuple(estimate.unconverged for estimate in estimates if estimate.unconverged is not None),
            disagreement={index: memory["disagreement"] for index, memory in notes if "disagreement" in memory},
            ndim=len(state.shape),
            warnings=(*self.notices, *(own["warning"] for _, own in (*chosen, *notes) if own.get("warning"))),
            motion=self.motion,
            findings=findings,
            _run=state,
        )

    def finish(self, state: RunState) -> Result:
        """The final result, checked against the data. A state that is still running was stopped by the callback."""
        if state.status == Status.RUNNING:
            result = replace(self.result(state), status=Status.STOPPED)
        else:
            stored = state
            for hook in ("prepare", "finish"):
                lenders, pairs = self.lenders(state), zip(self.runs, state.channels, strict=True)
                state = replace(state, channels=tuple(run.ended(hook, own, lenders) for run, own in pairs))
            result = replace(self.result(state), _run=stored)
        with torch.no_grad():
            pairs = zip(self.runs, state.channels, strict=True)
            predictions = [run.subproblem.prediction(own.estimate) for run, own in pairs]
        return with_fit_checked(result, [run.subproblem.channel for run in self.runs], predictions)

    def _parameters(self, state: RunState) -> dict[str, Any]:
        """The arguments that give exactly this state's images."""
        rows = list(zip(self.runs, state.channels, self.parameters["polish"], strict=True))
        finished = state.status != Status.RUNNING
        # What acts only at the end has not acted yet.
        guards = tuple(
            guard if finished or not (guard and guard.graded) else None for guard in self.parameters["guard"]
        )
        parameters = {name: value for name, value in self.parameters.items() if finished or name != "pool"}
        if "pool" in parameters:
            memories = (own.memories.get("pool", {}).get("findings") for own in state.channels)
            pairs = zip(parameters["pool"], memories, strict=True)
            parameters["pool"] = tuple(p.filled_in(own) if isinstance(p, BasePool) and own else p for p, own in pairs)
        if not finished and "learned" in parameters:
            parameters["learned"] = tuple(own if own and own.every else None for own in parameters["learned"])
        return parameters | {
            "guard": guards,
            "iterations": tuple(_iterations_done(run, own) for run, own, _ in rows),
            # The polish counts back from the end.
            "polish": tuple(p and p.cut_short((run.settings.planned or 0) - len(own.history)) for run, own, p in rows),
        }


def _iterations_done(run: ChannelRun, state: ChannelState) -> int | Tensor:
    """One number, unless the cases of a batch differ."""
    counts = [case.iterations for case in state.cases]
    if len(set(counts)) == 1:
        return counts[0]
    return torch.tensor(counts, device="cpu").reshape(run.subproblem.channel.batch)
