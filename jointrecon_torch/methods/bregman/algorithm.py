"""Algorithm 2 of the paper: the coupled Bregman iteration.

From the subgradients q = 0, each iteration solves for every channel i, by Algorithm 1 (`inner.algorithm`),

    uᵢ ← argmin  αᵢ Hᵢ(Kᵢ u) + wᵢᵢ D(u; qᵢ) + Σⱼ wᵢⱼ ICB(u; qⱼ),

and takes that solve's own dual, which is a subgradient of TV at uᵢ, as the new qᵢ. These are the paper's lines 2 and 3,
and 4 and 5, for any number of channels. As in its equations, all channels see the q of the iteration before.
"""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from typing import Any, Literal

import numpy as np
import torch
from torch import Tensor, nn

from jointrecon_torch._core.tracking import without_autocast
from jointrecon_torch.methods.bregman.additions.guard import Guard
from jointrecon_torch.methods.bregman.additions.polish import Polish
from jointrecon_torch.methods.bregman.additions.protocol import Addition
from jointrecon_torch.methods.bregman.arguments import problem_of
from jointrecon_torch.methods.bregman.memory import tidied
from jointrecon_torch.methods.bregman.problem import Problem
from jointrecon_torch.methods.bregman.resuming import can_go_on, earlier_state
from jointrecon_torch.methods.bregman.state import RunState
from jointrecon_torch.methods.bregman.stopping import with_finished_held
from jointrecon_torch.methods.inputs import checked_channels, note_doubts
from jointrecon_torch.methods.learned.addition import Learned
from jointrecon_torch.methods.parameters import Parameter
from jointrecon_torch.methods.pooled.addition import Pooling
from jointrecon_torch.methods.result import Callback, Result, asks_to_stop
from jointrecon_torch.methods.status import Status
from jointrecon_torch.model.channel import Channel
from jointrecon_torch.optimise.pdhg.settings import PDHG


def step(problem: Problem, state: RunState) -> RunState:
    """One Bregman iteration."""
    lenders, pairs = problem.lenders(state), zip(problem.runs, state.channels, strict=True)
    channels = [run.advance(own, lenders) if own.running else own for run, own in pairs]
    return replace(state, channels=with_finished_held(problem.runs, channels))


def solve(problem: Problem, state: RunState, callback: Callback | None) -> Result:
    """Step until every channel is done, or the callback has seen enough."""
    while state.status == Status.RUNNING:
        with torch.set_grad_enabled(torch.is_grad_enabled() and state.iteration >= problem.first_recorded), tidied():
            state = step(problem, state)
        if state.status == Status.RUNNING and callback is not None and asks_to_stop(callback, problem.result(state)):
            return problem.finish(state)
    result = problem.finish(state)
    asks_to_stop(callback, result)
    return result


def coupled_bregman(
    channels: Channel | Sequence[Channel],
    alpha: Sequence[Parameter | None] | Parameter | None = None,
    own_weight: Sequence[Parameter | None] | Parameter | None = None,
    iterations: Sequence[int | Tensor | None] | int | None = None,
    *,
    weights: Sequence[Sequence[Parameter]] | Tensor | np.ndarray | None = None,
    priors: Sequence[Tensor | np.ndarray] = (),
    scheme: Literal["infimal_convolution", "bregman"] = "infimal_convolution",
    guard: Sequence[Guard | bool | None] | Guard | bool | None = None,
    transfer: Sequence[bool | None] | bool | None = None,
    polish: Sequence[Polish | None] | Polish | None = None,
    pool: Sequence[Pooling | bool | None] | Pooling | bool | None = None,
    learned: Sequence[Learned | nn.Module | bool | None] | Learned | nn.Module | bool | None = None,
    register: Sequence[bool | None] | bool | None = None,
    additions: Sequence[Sequence[Addition] | Addition | None] | Addition | None = None,
    voxel_size: float | Sequence[float] = 1.0,
    solver: Sequence[PDHG | None] | PDHG | None = None,
    initial_subgradients: Sequence[Tensor | None] | None = None,
    gradient: Literal["exact", "damped", "separate"] = "exact",
    gradient_iterations: int | None = None,
    callback: Callable[[Result], Any] | None = None,
    resume: Mapping[str, Any] | None = None,
) -> Result:
    """Reconstruct several channels together, so that each lends the others its edges.

    Each iteration solves, for each channel i and with the subgradients q of the previous iteration,

        min  αᵢ Hᵢ(Kᵢ u) + wᵢᵢ D(u; qᵢ) + Σⱼ wᵢⱼ ICB(u; qⱼ).

    Arguments about a channel take one entry for each, or one for all. Whichever of `alpha`, `own_weight` and
    `iterations` is None is chosen from the data. Weights may be numbers, tensors that broadcast to the images,
    or `Schedule`s. Whatever tensor requires a gradient, also within an operator, gets it, or an error that names it.

    Args:
        channels: One or more, on the same grid.
        alpha: The weight of the data term: the paper's α and β.
        own_weight: The weight of the own Bregman distance, in [0, 1]: the paper's λ and μ. The rest is shared
            evenly among the other channels and the priors.
        iterations: Bregman iterations. A channel that has done its own is held while the others go on. A
            channel's entry may be a tensor with a number for each case of the batch.
        weights: Instead of `own_weight`, the matrix W: a row for each channel that sums to 1, with a column for
            each channel and then each prior.
        priors: Known images on the same grid, which lend their edges and do not change.
        scheme: "infimal_convolution" shares edges whatever their sign; "bregman" also asks for the same sign.
        guard: Loosen the coupling where the channel's data contradict the others. See `Guard`.
        transfer: Borrow contrast as well as edges: regularise only what is left of the image beside the best
            function of the other images' intensities.
        polish: End on directional TV, which helps where all channels are poor. See `Polish`.
        pool: End on an image in which voxels that look alike in the partners share their data. See `Pooling`. By
            default PET, or a PET image, beside a sharper image is pooled if none of its parameters is given.
        learned: Let a network refine the image, as far as withheld data bear it out: True for the shipped one, a
            module, or a `Learned`.
        register: Estimate the channel's rigid motion against the first prior, or else the sharpest channel that does
            not register. Its image comes out in their frame, and the motion is in `result.motion`.
        additions: Hooks of your own around each step, one or a list for each channel. See `Addition`.
        voxel_size: In mm. Differences are per finest voxel size, and motions in these units.
        solver: The inner solver's settings; by default `PDHG(max_iterations=8, regulariser_steps=15)`.
        initial_subgradients: A field q, `(ndim, *shape)`, for each channel to start from instead of 0.
        gradient: "damped" keeps 0.3 of the gradient that flows back through foreign subgradients, which tames it in
            long runs. It also treats what is chosen or fitted from the data as constant. "separate" keeps none of
            it, so that each channel's parameters answer for its own image. The images are the same.
        gradient_iterations: Backpropagate through this many last iterations only.
        callback: Gets the result after each iteration, and ends the run by returning a true value.
        resume: The `state` of an earlier result, to go on from. Give the same channels and settings.
            `iterations` counts from the first start.

    Example:
        >>> head = jr.simulation.lifelike_phantom((48, 48), lesions=False)
        >>> scanner = jr.ParallelScanner(views=48, bins=49, bin_size=head.voxel_size[0])
        >>> pet, mri = jr.simulation.lifelike_scan(head, scanner=scanner)
        >>> result = jr.coupled_bregman([pet, mri], alpha=(0.3, 6.0), own_weight=(0.1, 1.0), iterations=5)
        >>> [image.dtype for image in result.images], result.iterations
        ([torch.float32, torch.complex64], (5, 5))
    """
    note_doubts(channels := checked_channels(channels))
    given = {
        "alpha": alpha,
        "own_weight": own_weight,
        "weights": weights,
        "iterations": iterations,
        "guard": guard,
        "transfer": transfer,
        "polish": polish,
        "pool": pool,
        "learned": learned,
        "register": register,
        "additions": additions,
        "solver": solver,
        "initial_subgradients": initial_subgradients,
    }
    arguments = (channels, given, priors, scheme, voxel_size, gradient, gradient_iterations)
    earlier = earlier_state(resume, channels)
    with without_autocast(channels[0].data.device):
        problem = problem_of(*arguments, earlier)
        if earlier is not None and not can_go_on(problem.runs, earlier):
            problem, earlier = problem_of(*arguments, None), None
        return solve(problem, problem.start(earlier), callback)
