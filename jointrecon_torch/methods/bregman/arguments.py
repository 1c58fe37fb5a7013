"""Checks the arguments of `coupled_bregman`, has the data choose those that are left out, and makes the `Problem`."""

import math
from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import torch
from torch import Tensor

from jointrecon_torch._core.tensors import check_broadcasts, check_choice, check_count
from jointrecon_torch.methods import parameters
from jointrecon_torch.methods.bregman import memory
from jointrecon_torch.methods.bregman.additions.choosing import additions_of, learned_of
from jointrecon_torch.methods.bregman.channel_run import ChannelRun, ChannelSettings, Scheme
from jointrecon_torch.methods.bregman.holdout import Holdout
from jointrecon_torch.methods.bregman.pooling_rule import choose_pooling
from jointrecon_torch.methods.bregman.problem import DAMPING, Problem
from jointrecon_torch.methods.bregman.registering import Scene
from jointrecon_torch.methods.bregman.state import RunState
from jointrecon_torch.methods.bregman.stopping import ITERATION_LIMIT
from jointrecon_torch.methods.bregman.weights import choose_alpha, choose_roles
from jointrecon_torch.methods.inputs import checked_priors, checked_subgradient
from jointrecon_torch.methods.parameters import per_channel
from jointrecon_torch.model.channel import Channel
from jointrecon_torch.model.noise import Noise
from jointrecon_torch.motion.placed import with_motion
from jointrecon_torch.operators.gradient import Gradient
from jointrecon_torch.optimise.gradients import for_one_run, refuse, tracked_names
from jointrecon_torch.optimise.pdhg.settings import BREGMAN_SOLVER, PDHG
from jointrecon_torch.optimise.pdhg.subproblem import Subproblem
from jointrecon_torch.optimise.pdhg.subsets import SubsetTerm
from jointrecon_torch.optimise.recompute import needs_gradient

Row = dict[str, Any]
"""One channel's entry of each argument, by name."""

_RECORDED_IF_GIVEN = ("own_weight", "weights", "initial_subgradients", "pool", "learned", "register", "additions")


def problem_of(
    channels: Sequence[Channel],
    given: dict[str, Any],
    priors: Any,
    scheme: Scheme,
    voxel_size: float | Sequence[float],
    differentiation: str,
    gradient_iterations: int | None,
    earlier: RunState | None,
) -> Problem:
    """`given` holds the arguments that take an entry for each channel. An `earlier` run's choices are kept."""
    check_choice(scheme, ("infimal_convolution", "bregman"), "scheme")
    check_choice(differentiation, list(DAMPING), "gradient")
    memory.check_fits(channels)
    channels, exact = for_one_run(channels, (given, priors)), differentiation == "exact"
    rows, automatic = _rows(given, len(channels))
    choices = [dict(chosen) for chosen in earlier.choices] if earlier else [{} for _ in channels]
    for channel, row, chosen in zip(channels, rows, choices, strict=True):
        if earlier and bool(row["register"]) != ("motion" in chosen):
            raise ValueError(f"register of {channel.name} differs from the stored run's. Keep it, or start anew.")
        row["solver"], row["learned"] = _solver(row, chosen, channel), learned_of(row["learned"])

    nabla = Gradient(channels[0].shape, voxel_size)
    subproblems = [Subproblem.of(c, nabla, row["solver"]) for c, row in zip(channels, rows, strict=True)]
    if any((row["solver"].subsets or 1) > 1 for row in rows) and not any(
        isinstance(s.data, SubsetTerm) for s in subproblems
    ):
        raise ValueError("Only sinograms and lists of events have subsets. Leave subsets out.")
    noises = [Noise(subproblem.channel, subproblem.data.seen) for subproblem in subproblems]
    known = checked_priors(priors, subproblems[0])
    starts = tuple(map(checked_subgradient, (row["initial_subgradients"] for row in rows), subproblems))
    choose_pooling(subproblems, noises, rows, known)
    if exact:
        _check_exact(channels, noises, rows, known)
    scene = Scene.of(tuple(subproblems), tuple(noises), [prior.image for prior in known], voxel_size)
    scene.check(rows, choices)
    motion = scene.register(rows, choices)
    for index, rigid in motion.items():
        moved = replace(channels[index], operator=with_motion(channels[index].operator, rigid))
        subproblems[index] = Subproblem.of(moved, nabla, rows[index]["solver"])
        noises[index] = Noise(moved, subproblems[index].data.seen)
    settings = _settings(subproblems, noises, rows, choices, len(known), scheme, exact)
    first_recorded = _first_recorded(channels, settings, gradient_iterations)

    runs = tuple(
        ChannelRun(sub, noise, own, Holdout.of(sub, noise, own.solver, own.judged) if own.judged or own.tried else None)
        for sub, noise, own in zip(subproblems, noises, settings, strict=True)
    )
    used: dict[str, Any] = {name: tuple(row[name] for row in rows) for name in given}
    used = {k: v for k, v in used.items() if k not in _RECORDED_IF_GIVEN or any(entry is not None for entry in v)}
    used |= {"scheme": scheme, "voxel_size": voxel_size}
    return Problem(
        runs, known, starts, DAMPING[differentiation], first_recorded, used, automatic, tuple(choices), motion
    )


def _rows(given: dict[str, Any], count: int) -> tuple[list[Row], tuple[str, ...]]:
    """The arguments by channel, and the names of those that the data have to choose."""
    if given["weights"] is not None and given["own_weight"] is not None:
        raise ValueError("Give own_weight or the full matrix of weights, not both.")
    if count == 1 and isinstance(given["additions"], Sequence) and len(given["additions"]) != 1:
        given = given | {"additions": [given["additions"]]}  # A plain list can only be meant for the one channel.
    columns = {name: per_channel(value, count, name) for name, value in given.items()}
    open_choices = ("alpha", "own_weight", "iterations") if given["weights"] is None else ("alpha", "iterations")
    automatic = tuple(name for name in open_choices if any(value is None for value in columns[name]))
    return [{name: column[index] for name, column in columns.items()} for index in range(count)], automatic


def _solver(row: Row, chosen: Row, channel: Channel) -> PDHG:
    solver = BREGMAN_SOLVER if row["solver"] is None else row["solver"]
    if not isinstance(solver, PDHG):
        raise TypeError(f"solver of {channel.name} must be a PDHG(...), not {solver!r}.")
    if solver.subsets is None and channel.operator.default_subsets > 1:
        solver = replace(solver, subsets=channel.operator.default_subsets)
    if solver.steady is not None or not channel.fidelity.counted:
        return solver
    steady = chosen.setdefault("steady", row["alpha"] is None or row["iterations"] is None)
    return replace(solver, steady=True) if steady else solver


def _settings(
    subproblems: Sequence[Subproblem],
    noises: Sequence[Noise],
    rows: Sequence[Row],
    choices: Sequence[Row],
    priors: int,
    scheme: Scheme,
    exact: bool,
) -> list[ChannelSettings]:
    """Each channel's settings. What is chosen on the way goes into `rows` and `choices`."""
    matrix, columns = any(row["weights"] is not None for row in rows), len(rows) + priors
    left_out = any(row["alpha"] is None or (row["own_weight"] is None and not matrix) for row in rows)
    # An exact gradient also passes through the choices, and so through noise figures that are not cached without one.
    recording = exact and needs_gradient([subproblem.channel for subproblem in subproblems])
    noises = [replace(noise) for noise in noises] if recording else noises
    with torch.set_grad_enabled(recording):
        roles = choose_roles(subproblems, noises, priors) if left_out else []
    settings = []
    for index, (subproblem, noise, row, chosen) in enumerate(zip(subproblems, noises, rows, choices, strict=True)):
        channel, label = subproblem.channel, str(subproblem.channel.name)
        if matrix:
            weights = parameters.checked_row(row["weights"], channel, columns, label)
        else:
            if row["own_weight"] is None:
                row["own_weight"] = chosen.setdefault("own_weight", roles[index][0])
            weights = parameters.shared_evenly(row["own_weight"], channel, index, columns, label)
        partners = tuple(j for j, w in enumerate(weights) if j != index and (needs_gradient(w) or bool(w.any())))
        if row["alpha"] is None:
            boost = roles[index][1] if partners else 1.0
            with torch.set_grad_enabled(recording):
                row["alpha"] = chosen.setdefault("alpha", choose_alpha(subproblem, noise, boost))
        settings.append(
            ChannelSettings(
                alpha=parameters.checked_alpha(row["alpha"], channel, label),
                weights=tuple(weights[j] for j in (index, *partners)),
                partners=partners,
                iterations=_iterations(row["iterations"], channel),
                scheme=scheme,
                solver=row["solver"],
                additions=additions_of(row, len(partners), channel),
                exact=exact,
            )
        )
        if exact and settings[-1].tried and (names := tracked_names([channel])):
            refuse(names, "the split of its data for a learned step", "Give the step a trust")
    return settings


def _check_exact(channels: Sequence[Channel], noises: Sequence[Noise], rows: Sequence[Row], priors: Any) -> None:
    """Refuse what is derived from the data in a way that autograd cannot follow."""
    scans = tracked_names(channels)
    chosen = any(row["alpha"] is None or (row["own_weight"] is None and row["weights"] is None) for row in rows)
    if scans and chosen and any(any(noise.correlations) for noise in noises):
        refuse(scans, "the automatic choice for correlated noise", "Give alpha and own_weight")
    if (names := scans + tracked_names([], priors=priors)) and any(row["register"] for row in rows):
        refuse(names, "registration", "Compose the operator with a Rigid instead")
    names += tracked_names([], **{name: [row[name] for row in rows] for name in rows[0]})
    if names and any(getattr(row["guard"], "graded", False) for row in rows):
        refuse(names, "the graded guard", "Leave that out")


def _iterations(given: Any, channel: Channel) -> tuple[int, ...] | None:
    """For each case of the batch, from one number or an array of them."""
    if given is None:
        return None
    name, counts = f"iterations of {channel.name}", [given] * math.prod(channel.batch)
    if isinstance(given, Tensor | np.ndarray):
        array = torch.as_tensor(given, device="cpu")
        check_broadcasts(array, channel.batch, name)
        counts = array.expand(channel.batch).flatten().tolist()
    for count in counts:
        check_count(count, name)
    return tuple(map(int, counts))


def _first_recorded(channels: Sequence[Channel], settings: Sequence[ChannelSettings], wanted: int | None) -> int:
    """The first iteration that autograd records. Also checks that the run, with that record, fits in memory."""
    last = max(own.planned or ITERATION_LIMIT for own in settings)
    if wanted is not None:
        check_count(wanted, "gradient_iterations")
        if any(own.iterations is None for own in settings):
            raise ValueError("gradient_iterations counts back from the end, so iterations must be given.")
    recorded = min(wanted or last, last)
    kept = recorded if needs_gradient((channels, settings)) else 0
    demands = [memory.Demand(len(s.partners), s.planned != 1, s.twinned, "pool" in s.additions) for s in settings]
    memory.check_fits(channels, demands, kept)
    return last - recorded
