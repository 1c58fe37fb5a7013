"""Algorithm 2: the coupled Bregman iteration."""

import itertools
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from typing import Any, Literal

import numpy as np
import torch
from torch import Tensor

from jointrecon_torch.model.channel import Channel
from jointrecon_torch.model.edges import lend
from jointrecon_torch.operators.gradient import Gradient
from jointrecon_torch.solvers import problem
from jointrecon_torch.solvers.guard import Guard
from jointrecon_torch.solvers.parameters import Parameter, per_channel
from jointrecon_torch.solvers.participant import Participant
from jointrecon_torch.solvers.pdhg import PDHG
from jointrecon_torch.solvers.result import Result, Status
from jointrecon_torch.solvers.track import Track
from jointrecon_torch.tensors import check_choice, check_count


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

    `alpha`, `own_weight`, `iterations`, `guard` and `solver` take one entry for each channel, or one for all. Of
    the first three, whatever is None is chosen from the data. Weights may be numbers, tensors that broadcast
    to the images, or `Schedule`s. The images are differentiable in the weights and the data.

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
    nabla = Gradient(channels[0].shape, voxel_size)
    starts = per_channel(initial_subgradients, len(channels), "initial_subgradients")
    tracks = [
        problem.with_subgradient(Track.start(c, nabla), q) for c, q in zip(channels, starts, strict=True)
    ]
    known = problem.prior_edges(priors, tracks[0], nabla)
    given = dict(
        alpha=alpha, own_weight=own_weight, weights=weights, iterations=iterations, solver=solver, guard=guard
    )
    plans, used = problem.plan(tracks, len(known), given)
    members = [Participant.of(track, plan, nabla) for track, plan in zip(tracks, plans, strict=True)]
    del tracks
    report = _Report(members, {**used, "scheme": scheme, "voxel_size": voxel_size}, given)
    first_recorded = _first_recorded(plans, gradient_iterations)

    for iteration in itertools.count():
        with torch.set_grad_enabled(torch.is_grad_enabled() and iteration >= first_recorded):
            # Every channel sees the previous iteration's edges, so their order does not matter.
            edges = [(member.track.subgradient, member.track.image) for member in members] + known
            if gradient == "damped":
                edges = [(q.detach() + 0.5 * (q - q.detach()), image) for q, image in edges]
            for member in members:
                if not member.reason:
                    image, ndim = member.track.image, len(nabla.shape)
                    foreign = [lend(*edges[j], image, ndim) for j in member.plan.partners]
                    member.advance(foreign, signed=scheme == "bregman")
        Participant.hold_finished(members)
        result = report.result()
        stop = callback is not None and callback(result) is True
        if result.status != Status.RUNNING:
            return result
        if stop:
            return report.result(stopped=True)
    raise AssertionError


def _first_recorded(plans: Sequence[problem.Plan], gradient_iterations: int | None) -> int:
    if gradient_iterations is None:
        return 0
    check_count(gradient_iterations, "gradient_iterations")
    counts = [plan.iterations or 0 for plan in plans]
    if not all(counts):
        raise ValueError("gradient_iterations counts back from the end, so iterations must be given.")
    return max(counts) - gradient_iterations


@dataclass
class _Report:
    members: Sequence[Participant]
    parameters: dict[str, Any]
    given: dict[str, Any]

    def result(self, stopped: bool = False) -> Result:
        members, tracks = self.members, [member.track for member in self.members]
        iterations = tuple(track.iterations for track in tracks)
        statuses = {member.status for member in members}
        status = next(
            s for s in (Status.RUNNING, Status.LIMIT, Status.AUTOMATIC, Status.COMPLETED) if s in statuses
        )
        return Result(
            images=tuple(track.image for track in tracks),
            names=tuple(str(track.data.channel.name) for track in tracks),
            status=Status.STOPPED if stopped else status,
            iterations=iterations,
            reasons=tuple(
                m.reason or ("stopped by the callback" if stopped else "still running") for m in members
            ),
            parameters={**self.parameters, "iterations": iterations},
            automatic=tuple(
                name
                for name in ("alpha", "own_weight", "iterations")
                if name in self.parameters
                and any(v is None for v in per_channel(self.given[name], len(tracks), name))
            ),
            history=tuple(tuple(member.history) for member in members),
            subgradients=tuple(track.subgradient for track in tracks),
            auxiliary=tuple(dict(zip(m.plan.partners, m.track.auxiliary(), strict=False)) for m in members),
            unconverged=tuple(track.unconverged for track in tracks if track.unconverged is not None),
            disagreement={i: m.disagreement for i, m in enumerate(members) if m.disagreement is not None},
            ndim=len(tracks[0].grid.shape),
        )
