"""L-BFGS for one smooth function of a real tensor: `converge` to its minimiser, or only `descend` for a while.

`torch.optim.LBFGS` knows no bounds, and would load the compiler's modules, which takes longer than most of our solves.
"""

import math
from collections import deque
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import torch
from torch import Tensor

from jointrecon_torch._core.tensors import check_count, safe_divide
from jointrecon_torch._core.waiting import watched

Function = Callable[[Tensor], tuple[Tensor, Tensor]]
"""Gives a value, in double precision, and its derivative."""

_Pair = tuple[Tensor, Tensor, Tensor]
"""A step, the change of the slope over it, and their product."""

_HISTORY = 6
"""Pairs. More took no fewer evaluations on PET slices, and each holds two images."""

_FIRST_STEP, _SUFFICIENT, _SHRINK = 0.01, 1e-4, 0.3
"""The first step's length relative to the start's, and the usual constants of Armijo's backtracking."""

_TEST_EVERY = 5
"""Evaluations between stopping tests, which make the host wait for the device."""

_STALLED = 1e-10
"""A step that had to shrink to this share finds nothing but rounding."""


@dataclass(frozen=True)
class Precision:
    """How far to go: until five evaluations move the solution by less than `tolerance` of its norm.

    The tolerance is that of single precision. Double precision takes a hundredth of its square, so that finite
    differences work.
    """

    tolerance: float
    evaluations: int

    def __post_init__(self) -> None:
        check_count(self.evaluations, "evaluations")
        if not 0 < self.tolerance < 1:
            raise ValueError(f"tolerance must lie between 0 and 1, not {self.tolerance}.")

    def tolerance_for(self, x: Tensor) -> float:
        return max(self.tolerance**2 / 100, 1e-12) if x.dtype == torch.float64 else self.tolerance


class Ending(NamedTuple):
    """Where a minimisation has ended."""

    x: Tensor
    evaluations: int
    converged: bool


@torch.no_grad()
def converge(
    function: Function,
    start: Tensor,
    scale: Tensor,
    bounded: Tensor | bool,
    precision: Precision,
    watch: Callable[[Ending], bool] | None = None,
) -> Ending:
    """Minimise, by projected steps. The host waits only for the stopping tests.

    Args:
        scale: About 1 / √(the Hessian's diagonal). It shapes the steps, and not where they end.
        bounded: Which entries have to stay ≥ 0.
        watch: Is shown each stopping test that fails, and ends the descent by returning True.
    """
    lowest = torch.zeros_like(start).masked_fill_(~torch.as_tensor(bounded, device=start.device), -math.inf)
    x = tested = start.maximum(lowest)
    (value, slope), length, pairs = function(x), x.new_ones(()), deque[_Pair](maxlen=_HISTORY)
    gain, taken, rounding = length, 0 * length, torch.finfo(x.dtype).eps ** 0.5
    for count in watched(range(2, precision.evaluations + 1), "Fitting"):
        free = scale * ((x > lowest) | (slope < 0))
        trial = torch.addcmul(x, free * length, _two_loops(free * slope, pairs, gain)).maximum(lowest)
        (new_value, new_slope), step = function(trial), trial - x
        expected = _dot(slope, step)
        # Near the end, the fall of the value drowns in its rounding. The slopes still show it (Hager and Zhang, 2005).
        level = (new_value - value <= rounding * value.abs()) & (_dot(new_slope, step) <= -0.8 * expected)
        good = (expected < 0) & ((new_value <= value + _SUFFICIENT * expected) | level)
        step, change = (torch.where(good, part, 0) for part in (step / scale, free * (new_slope - slope)))
        curvature = _dot(step, change)
        # An infinite product takes a pair out of the loops.
        pairs.append((step, change, torch.where(curvature > 0, curvature, math.inf)))
        gain = torch.where(curvature > 0, safe_divide(curvature, _dot(change, change)), gain)
        x, value, slope = (torch.where(good, *pair) for pair in ((trial, x), (new_value, value), (new_slope, slope)))
        length, taken = torch.where(good, 1, _SHRINK * length), taken + good
        if count % _TEST_EVERY == 0:
            # Steps that were refused, and the first ones, which know no curvature yet, move little anywhere.
            still = (x - tested).norm() <= precision.tolerance_for(x) * x.norm() * (taken / _TEST_EVERY) ** 2
            if (still & (taken > 0) & (count > _TEST_EVERY)) | (~good & (trial == x).all()) | (length < _STALLED):
                return Ending(x, count, True)
            if watch is not None and watch(Ending(x, count, False)):
                return Ending(x, count, False)
            tested, taken = x, 0 * taken
    return Ending(x, precision.evaluations, False)


def descend(function: Function, x: Tensor, evaluations: int) -> Tensor:
    """Go downhill from `x` for that many calls of `function`, without bounds and without a scale."""
    value, slope = function(x)
    pairs, length = deque[_Pair](maxlen=_HISTORY), 1.0
    for _ in watched(range(evaluations - 1), "Fitting"):
        if pairs:
            step = length * _two_loops(slope, pairs, pairs[-1][2] / _dot(pairs[-1][1], pairs[-1][1]))
        else:
            step = length * (-_FIRST_STEP * slope * (x.norm() / slope.norm()))
        if not (expected := float(_dot(slope, step))) < 0:
            break
        new_value, new_slope = function(x + step)
        if not new_value <= value + _SUFFICIENT * expected:
            length *= _SHRINK
            continue
        change = new_slope - slope
        if (curvature := _dot(step, change)) > 0:
            pairs.append((step, change, curvature))
        x, value, slope, length = x + step, new_value, new_slope, 1.0
    return x


def _two_loops(slope: Tensor, pairs: Sequence[_Pair], gain: Tensor) -> Tensor:
    """Nocedal's recursion for −H⁻¹ `slope`, from H⁻¹ = `gain`."""
    direction, shares = -slope, []
    for step, change, curvature in reversed(pairs):
        shares.append(_dot(step, direction) / curvature)
        direction.addcmul_(change, -shares[-1])
    direction *= gain
    for (step, change, curvature), share in zip(pairs, reversed(shares), strict=True):
        direction.addcmul_(step, share - _dot(change, direction) / curvature)
    return direction


def _dot(first: Tensor, second: Tensor) -> Tensor:
    return torch.dot(first.flatten(), second.flatten())
