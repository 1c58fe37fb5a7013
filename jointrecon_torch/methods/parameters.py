"""Checks the solver's parameters, and gives their values at each Bregman iteration."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import torch
from torch import Tensor

from jointrecon_torch._core.tensors import brief, check_broadcasts, to_tensor
from jointrecon_torch.model.channel import Channel


@dataclass(frozen=True, eq=False)
class Schedule:
    """A parameter that changes over the Bregman iterations: `values[k]` serves iteration k, and the last one all later.

    Each value is a number or a map.

    Example:
        >>> noisy = jr.Channel(jr.Identity((16,)), jr.Gaussian(torch.rand(16)))
        >>> jr.coupled_bregman(noisy, alpha=jr.Schedule([2.0, 4.0, 8.0]), iterations=5).iterations
        (5,)
    """

    values: Tensor | np.ndarray | Sequence[float]

    def __repr__(self) -> str:
        return f"Schedule({brief(self.values)})"


@dataclass(frozen=True)
class Relative:
    """An α that is a `factor` times the automatic one, and so suits data in any units."""

    factor: float | Tensor = 1.0

    def __repr__(self) -> str:
        return f"{brief(self.factor)} × automatic"


Parameter = float | Tensor | np.ndarray | Schedule
"""A number, a tensor that broadcasts to the images `(*batch, *shape)`, or a schedule of either."""


def per_channel(value: Any, count: int, name: str) -> list[Any]:
    """One entry for each channel, from a sequence of them or from one value for all."""
    if not isinstance(value, Sequence | Tensor | np.ndarray) or getattr(value, "ndim", 1) == 0:
        return [value] * count
    if len(value) != count:
        raise ValueError(f"{name} needs one entry for each of the {count} channels, but has {len(value)}.")
    return list(value)


def course(value: Parameter, channel: Channel, name: str) -> Tensor:
    """A parameter as `(iterations, *batch, *shape)` in the channel's precision, of size 1 where it is constant."""
    values = value.values if isinstance(value, Schedule) else [value]
    if isinstance(values, Sequence) and len(values) and any(isinstance(item, Tensor) for item in values):
        values = torch.stack([to_tensor(item, name).to(channel.data.device) for item in values])
    tensor = to_tensor(values, name)
    if tensor.is_complex() or tensor.ndim == 0 or len(tensor) == 0:
        raise ValueError(f"{name} must be a real number, a map, or a Schedule with at least one value.")
    images = (*channel.batch, *channel.shape)
    try:
        check_broadcasts(tensor[0], images, name)
    except ValueError as error:
        raise ValueError(f"{error} For one value an iteration, wrap it in a Schedule.") from None
    tensor = tensor.to(channel.data.device, channel.data.dtype.to_real())
    return tensor.reshape(len(tensor), *[1] * (len(images) + 1 - tensor.ndim), *tensor.shape[1:])


def at(values: Tensor, iteration: int) -> Tensor:
    """The value of a `course` at an iteration."""
    return values[min(iteration, len(values) - 1)]


def checked_alpha(value: Parameter, channel: Channel, label: str) -> Tensor:
    """The course of α."""
    alpha = course(value, channel, f"alpha of {label}")
    _require(alpha, (alpha > 0) & alpha.isfinite(), f"alpha of {label} must be finite and above 0")
    return alpha


def shared_evenly(own_weight: Parameter, channel: Channel, index: int, count: int, label: str) -> list[Tensor]:
    """The courses of row `index` of W, which has `count` columns: `own_weight`, and equal shares of the rest."""
    own = course(own_weight, channel, f"own_weight of {label}")
    _require(own, (own >= 0) & (own <= 1), f"own_weight of {label} must lie in [0, 1]")
    if count == 1:
        _require(own, own == 1, "With one channel and no prior there is nothing to share: own_weight must be 1")
    return [own if column == index else (1 - own) / (count - 1) for column in range(count)]


def checked_row(row: Any, channel: Channel, count: int, label: str) -> list[Tensor]:
    """The courses of a given row of W."""
    name = f"the weights of {label}"
    if not isinstance(row, Sequence | Tensor | np.ndarray) or getattr(row, "ndim", 1) == 0 or len(row) != count:
        raise ValueError(f"weights must be a matrix with {count} columns: one for each channel, then each prior.")
    entries = [course(entry, channel, name) for entry in row]
    for entry in entries:
        _require(entry, (entry >= 0) & (entry <= 1), f"Each of {name} must lie in [0, 1]")
    for iteration in range(max(map(len, entries))):
        sums = torch.stack(torch.broadcast_tensors(*(at(entry, iteration) for entry in entries))).sum(0)
        _require(sums, (sums - 1).abs() <= 1e-3, f"The sum of {name} must be 1 (divide the row by its sum)")
    return entries


def _require(values: Tensor, valid: Tensor, rule: str) -> None:
    if not valid.all():
        raise ValueError(f"{rule}, not {float(values.detach()[~valid][0]):g}.")
