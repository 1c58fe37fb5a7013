"""Checks the arguments of `coupled_bregman` and brings them into the form that its loop uses."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

from torch import Tensor

from jointrecon_torch.model.channel import Channel
from jointrecon_torch.model.edges import edges_of
from jointrecon_torch.operators.gradient import Gradient
from jointrecon_torch.solvers import parameters
from jointrecon_torch.solvers.additions.guard import Guard
from jointrecon_torch.solvers.additions.polish import Polish
from jointrecon_torch.solvers.automatic import weights as automatic
from jointrecon_torch.solvers.engine import fusion, memory
from jointrecon_torch.solvers.engine.recompute import needs_gradient
from jointrecon_torch.solvers.inner.pdhg import PDHG
from jointrecon_torch.solvers.inner.subproblem import Track
from jointrecon_torch.solvers.parameters import per_channel
from jointrecon_torch.tensors import check_broadcasts, check_count, check_finite, squared_magnitude, to_tensor

DEFAULT_SOLVER = PDHG(max_iterations=8, regulariser_steps=15)

ITERATION_LIMIT = 100
"""Where the automatic stop gives up."""

_SETTINGS = ("iterations", "solver", "guard", "transfer", "polish")


@dataclass(frozen=True)
class Plan:
    """What one channel is asked to do. `alpha` and `weights` are courses over the iterations."""

    alpha: Tensor
    weights: tuple[Tensor, ...]
    """The own weight, and then each partner's."""
    partners: tuple[int, ...]
    """The other channels and priors that it is coupled to."""
    iterations: int | None
    solver: PDHG
    guard: Guard | None
    transfer: bool
    polish: Polish | None


def checked_channels(channels: Channel | Sequence[Channel]) -> list[Channel]:
    """The channels as a list, each with a name, all on one grid."""
    listed = [channels] if isinstance(channels, Channel) else list(channels)
    if not listed or not all(isinstance(channel, Channel) for channel in listed):
        raise TypeError("channels must be one Channel or a list of them, as in [Channel(A, Poisson(counts)), ...].")
    named = [c if c.name else replace(c, name=f"channel {index}") for index, c in enumerate(listed)]
    cures = {
        "shape": "Bring them onto one grid, by composing an operator with Resample.",
        "batch": "Give each the same cases.",
        "device": "Move them with .to(...).",
    }
    for what, cure in cures.items():
        values = [c.data.device if what == "device" else getattr(c, what) for c in named]
        if len(set(values)) > 1:
            found = ", ".join(f"{c.name} has {value}" for c, value in zip(named, values, strict=True))
            raise ValueError(f"The channels differ in their {what}: {found}. {cure}")
    return named


def prior_edges(priors: Any, track: Track, gradient: Gradient) -> list[tuple[Tensor, Tensor]]:
    """Each known image with its edge field, for every case of the batch."""
    if not isinstance(priors, Sequence):
        raise TypeError("priors must be a list of images, as in priors=[t1].")
    pairs = []
    for prior in priors:
        image = to_tensor(prior, "A prior").to(track.image.device)
        check_finite(image, "A prior")
        if image.shape not in (track.image.shape, gradient.shape):
            raise ValueError(
                f"A prior has the shape {tuple(image.shape)}, but the images have {gradient.shape}. Resample it."
            )
        image = (image.abs() if image.is_complex() else image).to(track.image.dtype.to_real())
        pairs.append((edges_of(image, gradient).expand(track.subgradient.shape), image))
    return pairs


def started(channels: Sequence[Channel], subgradients: Any, gradient: Gradient) -> list[Track]:
    """A track for each channel."""
    given = per_channel(subgradients, len(channels), "initial_subgradients")
    return [_with_subgradient(Track.start(c, gradient), q) for c, q in zip(channels, given, strict=True)]


def _with_subgradient(track: Track, given: Any) -> Track:
    """The track, starting from the field `given` unless that is None."""
    if given is None:
        return track
    name, like = f"The initial subgradient of {track.data.channel.name}", track.subgradient
    field, axis = to_tensor(given, name).to(like.device), -len(track.grid.shape) - 1
    if field.shape[axis:] != like.shape[axis:]:
        raise ValueError(f"{name} needs the shape {tuple(like.shape[axis:])}, not {tuple(field.shape)}.")
    check_broadcasts(field, like.shape, name)
    if field.is_complex() and not like.is_complex():
        raise ValueError(f"{name} is complex, but the image is real.")
    if not (longest := float(squared_magnitude(field.detach()).sum(axis).max()) ** 0.5) <= 1.001:
        raise ValueError(f"{name} must have a length of at most 1 in each pixel, not {longest:g}. Normalise it.")
    return replace(track, subgradient=field.to(like.dtype).expand(like.shape))


def plan(
    tracks: Sequence[Track], priors: int, given: dict[str, Any]
) -> tuple[list[Plan], dict[str, Any], tuple[str, ...]]:
    """One plan for each channel, the parameters `given` with the automatic choices filled in, and their names."""
    count, columns = len(tracks), len(tracks) + priors
    used = {name: per_channel(value, count, name) for name, value in given.items()}
    if given["weights"] is not None and given["own_weight"] is not None:
        raise ValueError("Give own_weight or the full matrix of weights, not both.")
    unused = "own_weight" if given["weights"] is not None else "weights"
    open_choices = (name for name in ("alpha", "own_weight", "iterations") if name != unused)
    left_out = tuple(name for name in open_choices if any(value is None for value in used[name]))
    roles = automatic.choose_roles(tracks, priors) if {"alpha", "own_weight"} & set(left_out) else []

    plans = []
    for index, track in enumerate(tracks):
        channel, label = track.data.channel, str(track.data.channel.name)
        if "own_weight" in left_out and used["own_weight"][index] is None:
            used["own_weight"][index] = roles[index][0]
        if given["weights"] is None:
            row = parameters.shared_evenly(used["own_weight"][index], channel, index, columns, label)
        else:
            row = parameters.checked_row(used["weights"][index], channel, columns, label)
        partners = tuple(j for j, w in enumerate(row) if j != index and (needs_gradient(w) or bool(w.any())))
        if used["alpha"][index] is None:
            used["alpha"][index] = automatic.choose_alpha(track, roles[index][1] if partners else 1.0)
        alpha = parameters.checked_alpha(used["alpha"][index], channel, label)
        weights = tuple(row[j] for j in (index, *partners))
        settings = _settings({name: used[name][index] for name in _SETTINGS}, label)
        for name, value in settings.items():
            used[name][index] = value
        if not partners:
            settings |= {"guard": None, "transfer": False, "polish": None}
        plans.append(Plan(alpha, weights, partners, **settings))

    filled_in = {name: tuple(value) for name, value in used.items() if name != unused}
    return _decide_fusion(plans, tracks), filled_in, left_out


def _settings(given: dict[str, Any], label: str) -> dict[str, Any]:
    """One channel's `_SETTINGS`, checked, with the defaults filled in."""
    iterations, solver, guard, transfer, polish = (given[name] for name in _SETTINGS)
    if iterations is not None:
        check_count(iterations, f"iterations of {label}")
    if not isinstance(solver, PDHG | None):
        raise TypeError(f"solver of {label} must be a PDHG(...), not {solver!r}.")
    if not isinstance(guard, Guard | bool | None) or not isinstance(transfer, bool | None):
        raise TypeError(f"guard of {label} must be True, False or a Guard(...), and transfer True or False.")
    if polish is not None and not (isinstance(polish, Polish) and polish.iterations < (iterations or 0)):
        raise ValueError(f"polish of {label} must be a Polish(...) of fewer iterations than the channel is given.")
    guard = Guard() if guard is True else guard or None
    return given | {"solver": solver or DEFAULT_SOLVER, "guard": guard, "transfer": bool(transfer)}


def first_recorded(channels: Sequence[Channel], plans: Sequence[Plan], gradient_iterations: int | None) -> int:
    """The first iteration that autograd records. Also checks that the run, with that record, fits in memory."""
    last = max(plan.iterations or ITERATION_LIMIT for plan in plans)
    automatic_stop = any(plan.iterations is None for plan in plans)
    if gradient_iterations is not None:
        check_count(gradient_iterations, "gradient_iterations")
        if automatic_stop:
            raise ValueError("gradient_iterations counts back from the end, so iterations must be given.")
    recorded = min(gradient_iterations or last, last)
    kept = recorded if needs_gradient((channels, plans)) else 0
    memory.check_fits(channels, [len(plan.partners) for plan in plans], kept, automatic_stop)
    return last - recorded


def _decide_fusion(plans: list[Plan], tracks: Sequence[Track]) -> list[Plan]:
    steps = sum((p.iterations or ITERATION_LIMIT) * p.solver.max_iterations * p.solver.regulariser_steps for p in plans)
    worthwhile = fusion.pays_off(math.prod(tracks[0].image.shape), steps)
    return [p if p.solver.fused is not None else replace(p, solver=replace(p.solver, fused=worthwhile)) for p in plans]
