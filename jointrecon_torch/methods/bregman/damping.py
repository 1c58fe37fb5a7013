"""How much of the gradient flows back through the subgradients that channels lend each other.

The channels reinforce each other's edges, so a long run is chaotic: its exact gradient grows exponentially with the
iterations, and says little about the trend. Keeping a share of it in each iteration tames that, but also forgets
all but the last few iterations, whereas a parameter acts in every one. So a second share goes to a running mean of the
earlier subgradients, in which what changes from one iteration to the next cancels and what lasts adds up.
"""

from typing import NamedTuple

import torch
from torch import Tensor

from jointrecon_torch._core.tracking import is_tracked

_SPAN = 1 / 4
"""The running mean reaches back about this share of the run so far, so that long runs are smoothed more."""

_ONSET = 30
"""The iteration from which a subgradient counts in full in the mean. Early ones mislead if they count as much."""


class Damping(NamedTuple):
    """The shares of a lent subgradient's gradient that go to itself, and to its `trail`."""

    latest: float
    earlier: float

    def lent(self, subgradient: Tensor, trail: Tensor | None) -> Tensor:
        """The same values, with the damped derivative."""
        if self.latest == 1:
            return subgradient
        change = self.latest * (subgradient - subgradient.detach())
        return subgradient.detach() + (change if trail is None else change + self.earlier * trail)

    def trail(self, trail: Tensor | None, subgradient: Tensor, iteration: int) -> Tensor | None:
        """Zeros with the derivative of the running mean, once `subgradient` has joined it. None if there is none."""
        if not (self.earlier and is_tracked(subgradient)):
            return trail
        change = min(1, iteration / _ONSET) * (subgradient - subgradient.detach())
        return torch.lerp(torch.zeros_like(change) if trail is None else trail, change, 1 / (1 + _SPAN * iteration))


DAMPING = {"exact": Damping(1.0, 0.0), "damped": Damping(0.25, 0.5), "separate": Damping(0.0, 0.0)}
"""Larger shares overstate the trend in long runs. benchmarks/tuning_methods.py compares the gradients with it."""
