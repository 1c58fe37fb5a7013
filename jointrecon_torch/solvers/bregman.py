"""Algorithm 2: the coupled Bregman iteration."""

from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import Any, Literal

import numpy as np
import torch
from torch import Tensor

from jointrecon_torch.model.channel import Channel
from jointrecon_torch.operators.gradient import Gradient
from jointrecon_torch.solvers import arguments as problem
from jointrecon_torch.solvers.additions.guard import Guard
from jointrecon_torch.solvers.additions.polish import Polish
from jointrecon_torch.solvers.engine import memory
from jointrecon_torch.solvers.inner.pdhg import PDHG
from jointrecon_torch.solvers.parameters import Parameter
from jointrecon_torch.solvers.result import Result, Status
from jointrecon_torch.solvers.state import Participant, hold_finished, result_of
from jointrecon_torch.tensors import check_choice


def coupled_bregman(
    channels: Channel | Sequence[Channel],
    alpha: Sequence[Parameter | None] | Parameter | None = None,
    own_weight: Sequence[Parameter | None] | Parameter | None = None,
    iterations: Sequence[int | None] | int | None = None,
    *,
    weights: Sequence[Sequence[Parameter]] | Tensor | np.ndarray | None = None,
    priors: Sequence[Tensor | np.ndarray] = (),
    scheme: Literal["infimal_convolution", "bregman"] = "infimal_convolution",
    guard: Sequence[Guard | bool | None] | Guard | bool | None = None,
    transfer: Sequence[bool | None] | bool | None = None,
    polish: Sequence[Polish | None] | Polish | None = None,
    voxel_size: float | Sequence[float] = 1.0,
    solver: Sequence[PDHG | None] | PDHG | None = None,
    initial_subgradients: Sequence[Tensor | None] | None = None,
    gradient: Literal["exact", "damped"] = "exact",
    gradient_iterations: int | None = None,
    callback: Callable[[Result], bool | None] | None = None,
) -> Result:
    """Reconstruct several channels together, so that each lends the others its edges.

    Each iteration solves, for each channel i and with the subgradients q of the previous iteration,

        min  αᵢ Hᵢ(Kᵢ u) + wᵢᵢ D(u; qᵢ) + Σⱼ wᵢⱼ ICB(u; qⱼ).

    Arguments about a channel take one entry for each, or one for all. Whichever of `alpha`, `own_weight` and
    `iterations` is None is chosen from the data. Weights may be numbers, tensors that broadcast to the images,
    or `Schedule`s. The images are differentiable in the weights and the data.

    Args:
        channels: One or more, on the same grid.
        alpha: The weight of the data term: the paper's α and β.
        own_weight: The weight of the own Bregman distance, in [0, 1]: the paper's λ and μ. The rest is shared
            evenly among the other channels and the priors.
        iterations: Bregman iterations. A channel that has done its own is held while the others go on.
        weights: Instead of `own_weight`, the matrix W: a row for each channel that sums to 1, with a column for
            each channel and then each prior.
        priors: Known images on the same grid, which lend their edges and do not change.
        scheme: "infimal_convolution" shares edges whatever their sign; "bregman" also asks for the same sign.
        guard: Loosen the coupling where the channel's data contradict the others. See `Guard`.
        transfer: Borrow contrast as well as edges: regularise only what is left of the image beside the best
            function of the other images' intensities. Gradients treat this and the guard's map as constants.
        polish: End on directional TV, which helps where all channels are poor. See `Polish`.
        voxel_size: Matters if it differs between the axes: differences are then per finest voxel size.
        solver: The inner solver's settings; by default `PDHG(max_iterations=8, regulariser_steps=15)`.
        initial_subgradients: A field q, `(ndim, *shape)`, for each channel to start from instead of 0.
        gradient: "damped" halves the gradient that flows back through foreign subgradients, which tames it in
            long runs. The images are the same.
        gradient_iterations: Backpropagate through this many last iterations only.
        callback: Gets the result after each iteration, and ends the run by returning True.
    """
    channels = problem.checked_channels(channels)
    check_choice(scheme, ("infimal_convolution", "bregman"), "scheme")
    check_choice(gradient, ("exact", "damped"), "gradient")
    memory.check_fits(channels)
    nabla = Gradient(channels[0].shape, voxel_size)
    tracks = problem.started(channels, initial_subgradients, nabla)
    known = problem.prior_edges(priors, tracks[0], nabla)
    given: dict[str, Any] = {
        "alpha": alpha,
        "own_weight": own_weight,
        "weights": weights,
        "iterations": iterations,
    }
    given |= {"guard": guard, "transfer": transfer, "polish": polish, "solver": solver}
    plans, used, automatic = problem.plan(tracks, len(known), given)
    used |= {"scheme": scheme, "voxel_size": voxel_size}
    first_recorded = problem.first_recorded(channels, plans, gradient_iterations)
    members = [Participant.of(tracks.pop(0), plan, nabla) for plan in plans]

    iteration = 0
    while True:
        with torch.set_grad_enabled(torch.is_grad_enabled() and iteration >= first_recorded):
            # Every channel sees the previous iteration's edges, so their order does not matter.
            edges = [(member.track.subgradient, member.track.image) for member in members]
            if gradient == "damped":
                edges = [(q.detach() + 0.5 * (q - q.detach()), image) for q, image in edges]
            for member in members:
                if member.status == Status.RUNNING:
                    member.advance(edges + known, scheme)
        hold_finished(members)
        result = result_of(members, used, automatic)
        stop = callback is not None and callback(result)
        if result.status != Status.RUNNING:
            return result
        if stop:
            return replace(result, status=Status.STOPPED)
        del result  # It would keep this iteration's arrays alive throughout the next.
        iteration += 1
