"""L-BFGS for one smooth function of a tensor.

`torch.optim.LBFGS` would load the compiler's modules, which takes longer than most of our solves.
"""

from collections import deque
from collections.abc import Callable

import torch
from torch import Tensor

from jointrecon_torch._core.waiting import watched

_HISTORY = 6
"""Pairs of steps. More took no fewer evaluations on PET slices, and each holds two images."""

_FIRST_STEP, _SUFFICIENT, _SHRINK = 0.01, 1e-4, 0.3
"""The first step's length relative to the start's, and the usual constants of Armijo's backtracking."""


def minimise(function: Callable[[Tensor], tuple[float, Tensor]], x: Tensor, evaluations: int) -> Tensor:
    """Descend from `x`, with that many calls of `function`, which returns its value and its derivative."""
    value, slope = function(x)
    pairs: deque[tuple[Tensor, Tensor, Tensor]] = deque(maxlen=_HISTORY)
    direction, length = _direction(x, slope, pairs), 1.0
    for _ in watched(range(evaluations - 1), "Fitting"):
        step = length * direction
        if not (expected := float(_dot(slope, step))) < 0:
            break
        new_value, new_slope = function(x + step)
        if not new_value <= value + _SUFFICIENT * expected:
            length *= _SHRINK
            continue
        change = new_slope - slope
        if (curvature := _dot(step, change)) > 0:
            pairs.append((step, change, curvature))
        x, value, slope = x + step, new_value, new_slope
        direction, length = _direction(x, slope, pairs), 1.0
    return x


def _direction(x: Tensor, slope: Tensor, pairs: deque[tuple[Tensor, Tensor, Tensor]]) -> Tensor:
    """Nocedal's two loops."""
    if not pairs:
        return -_FIRST_STEP * slope * (x.norm() / slope.norm())
    direction, shares = -slope, []
    for step, change, curvature in reversed(pairs):
        shares.append(_dot(step, direction) / curvature)
        direction.addcmul_(change, -shares[-1])
    direction *= pairs[-1][2] / _dot(pairs[-1][1], pairs[-1][1])
    for (step, change, curvature), share in zip(pairs, reversed(shares), strict=True):
        direction.addcmul_(step, share - _dot(change, direction) / curvature)
    return direction


def _dot(first: Tensor, second: Tensor) -> Tensor:
    return torch.dot(first.flatten(), second.flatten())
