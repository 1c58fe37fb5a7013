"""The inner solver's settings, and all of their defaults."""

import math
from dataclasses import dataclass, field

from jointrecon_torch._core.tensors import check_count


@dataclass(frozen=True)
class PDHG:
    """Settings of the inner solver, which finds its step sizes itself.

    `PDHG()` is the paper's Algorithm 1, run to convergence. It is not what a reconstruction uses by default,
    which is `PDHG(max_iterations=8, regulariser_steps=15)`. So `PDHG(max_iterations=8)` does far less work.

    Args:
        max_iterations: The cap on steps in one Bregman iteration. A step applies the operator and its adjoint
            once. The cap shapes the result, since the infimal convolution need not have a minimiser.
        tolerance: Stop once the normalised gap and both constraints are below it. With None, take exactly
            `max_iterations` steps and never wait for the device.
        regulariser_steps: Cheap steps on the regulariser within each step. 1 is the paper's Algorithm 1.
        check_every: Steps between stopping tests.
        fused: Whether to compile the regulariser step. By default on a CPU, where that takes a second once for all
            shapes, and not on a GPU, where `torch.compile` takes far longer for each.
        steady: Whether the steps on counts follow their noise, which keeps the solver from swinging at any count
            level. By default they do if the channel's `alpha` or `iterations` is automatic.
        subsets: Each step then uses only one of this many parts of a sinogram or list. Other data are used whole.
            By default up to 21 for a whole scanner's data, and none for slices. Counts then take steady steps.
    """

    max_iterations: int = 200
    tolerance: float | None = 1e-5
    regulariser_steps: int = 1
    check_every: int = 20
    fused: bool | None = None
    steady: bool | None = field(default=None, metadata={"added": True})
    subsets: int | None = field(default=None, metadata={"added": True})

    def __post_init__(self) -> None:
        for name in ("max_iterations", "regulariser_steps", "check_every"):
            check_count(getattr(self, name), name)
        if self.subsets is not None:
            check_count(self.subsets, "subsets")
        if self.tolerance is not None and not 0 < self.tolerance < math.inf:
            raise ValueError(f"tolerance must be above 0, or None for no stopping test, not {self.tolerance}.")


BREGMAN_SOLVER = PDHG(max_iterations=8, regulariser_steps=15)
"""The default of `coupled_bregman`. Fifteen regulariser steps cost less than one pair of projections."""

BASELINE_SOLVER = PDHG(max_iterations=10, tolerance=None, regulariser_steps=10)
"""The default of the baselines, whose iterations only carry on one long solve."""
