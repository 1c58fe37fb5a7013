"""Algorithm 2 of the paper: the coupled Bregman iteration.

From the subgradients q = 0, each iteration solves for every channel i, by Algorithm 1 (`inner.algorithm`),

    uᵢ ← argmin  αᵢ Hᵢ(Kᵢ u) + wᵢᵢ D(u; qᵢ) + Σⱼ wᵢⱼ ICB(u; qⱼ),

and takes that solve's own dual, which is a subgradient of TV at uᵢ, as the new qᵢ. These are the paper's lines 2 and 3,
and 4 and 5, for any number of channels. As in its equations, all channels see the q of the iteration before.
"""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any

from jointrecon_torch._core.tracking import without_autocast
from jointrecon_torch.methods.bregman.arguments import check_options, problem_of
from jointrecon_torch.methods.bregman.channel_run import Scheme
from jointrecon_torch.methods.bregman.memory import tidied
from jointrecon_torch.methods.bregman.problem import Problem
from jointrecon_torch.methods.bregman.resuming import can_go_on, earlier_state
from jointrecon_torch.methods.bregman.state import RunState
from jointrecon_torch.methods.bregman.stopping import with_finished_held
from jointrecon_torch.methods.inputs import note_doubts
from jointrecon_torch.methods.result import Callback, Result, asks_to_stop
from jointrecon_torch.methods.status import Status
from jointrecon_torch.model.channel import Channel


def step(problem: Problem, state: RunState) -> RunState:
    """One Bregman iteration."""
    lenders, pairs = problem.lenders(state), zip(problem.runs, state.channels, strict=True)
    channels = [run.advance(own, lenders) if own.running else own for run, own in pairs]
    channels = [
        replace(new, trail=problem.damping.trail(old.trail, old.estimate.subgradient, state.iteration))
        for new, old in zip(channels, state.channels, strict=True)
    ]
    return replace(state, channels=with_finished_held(problem.runs, channels))


def solve(problem: Problem, state: RunState, callback: Callback | None) -> Result:
    """Step until every channel is done, or the callback has seen enough."""
    while state.status == Status.RUNNING:
        with tidied():
            state = step(problem, state)
        if state.status == Status.RUNNING and callback is not None and asks_to_stop(callback, problem.result(state)):
            return problem.finish(state)
    result = problem.finish(state)
    asks_to_stop(callback, result)
    return result


def run_bregman(
    channels: Sequence[Channel],
    *,
    priors: Any = (),
    scheme: Scheme = "infimal_convolution",
    voxel_size: float | Sequence[float] = 1.0,
    gradient: str = "exact",
    gradient_iterations: int | None = None,
    callback: Callback | None = None,
    resume: Mapping[str, Any] | None = None,
    **given: Any,
) -> Result:
    """The iteration, for the keywords of `coupled_bregman`. It pools only the channels that it is told to."""
    check_options(given)
    note_doubts(channels)
    arguments = (channels, given, priors, scheme, voxel_size, gradient, gradient_iterations)
    earlier = earlier_state(resume, channels)
    with without_autocast(channels[0].data.device):
        problem = problem_of(*arguments, earlier)
        if earlier is not None and not can_go_on(problem.runs, earlier):
            problem, earlier = problem_of(*arguments, None), None
        return solve(problem, problem.start(earlier), callback)
