"""The inner solver: preconditioned PDHG for min H(K u) + R(u), and the paper's stopping test.

A step takes `regulariser_steps` steps on R with the data term's dual held, and then updates that dual. With
one regulariser step this is Algorithm 1. With more, they approximate the prox of R, and spare projections.
"""

import math
from dataclasses import dataclass
from typing import Any, NamedTuple, Protocol

import torch
from torch import Tensor

from jointrecon_torch.solvers.engine.recompute import recompute
from jointrecon_torch.solvers.inner.data_term import DataState, DataTerm
from jointrecon_torch.tensors import check_count, last_axes
from jointrecon_torch.trees import map_tensors, tensors_in

TAPE_BYTES = 2**29
"""About as much as autograd may store before a solve is checkpointed in blocks."""


@dataclass(frozen=True)
class PDHG:
    """Settings of the inner solver, which finds its step sizes itself.

    Args:
        max_iterations: The cap on steps in one Bregman iteration. A step applies the operator and its adjoint
            once. The cap shapes the result, since the infimal convolution need not have a minimiser.
        tolerance: Stop once the normalised gap and both constraints are below it. With None, take exactly
            `max_iterations` steps and never wait for the device.
        regulariser_steps: Cheap steps on the regulariser within each step. 1 is the paper's Algorithm 1.
        check_every: Steps between stopping tests.
        fused: Whether to compile the regulariser step. By default, if the run is long enough to repay that.
    """

    max_iterations: int = 200
    tolerance: float | None = 1e-5
    regulariser_steps: int = 1
    check_every: int = 20
    fused: bool | None = None

    def __post_init__(self) -> None:
        for name in ("max_iterations", "regulariser_steps", "check_every"):
            check_count(getattr(self, name), name)
        if self.tolerance is not None and not 0 < self.tolerance < math.inf:
            raise ValueError(f"tolerance must be above 0, or None for no stopping test, not {self.tolerance}.")


class State(NamedTuple):
    """All variables of PDHG. Handing them to the next solve is the warm start."""

    image: Tensor
    data: DataState
    regulariser: Any


class Optimality(NamedTuple):
    """A regulariser's part in the stopping test, pixel by pixel."""

    value: Tensor
    """R."""
    image: Tensor
    """The distance of Kᴴy₁ − div y₂ − div y₃ from the dual cone of the constraint on u."""
    auxiliary: Tensor
    """|div y₃ − div y₄|."""


class Regulariser(Protocol):
    """The term R, with variables of its own. It is built for the data term's `stiffness` c."""

    def descend(self, image: Tensor, gradient: Tensor, variables: Any) -> tuple[Tensor, Any]:
        """Step towards the minimiser of R(u) + ⟨gradient, u⟩ + ½ c |u − image|².

        Where autograd is off, `variables` may be overwritten.
        """

    def optimality(self, image: Tensor, gradient: Tensor, variables: Any) -> Optimality:
        """Evaluate R and the dual constraints, for `gradient` = Kᴴy₁."""


@dataclass(frozen=True)
class Convergence:
    """How one solve ended. Tensors hold one value for each case; only `misfit` depends on the data's scale."""

    steps: int
    misfit: Tensor
    """The data term H(K u), without α."""
    gap: Tensor
    """The primal-dual gap per pixel, in units of the image's contrast."""
    image_constraint: Tensor
    """The root mean square violation of the dual constraint that belongs to u."""
    auxiliary_constraint: Tensor
    """The same for z."""
    converged: Tensor
    """Whether all three are within the tolerance; False without one."""


def solve(settings: PDHG, data: DataTerm, regulariser: Regulariser, state: State) -> tuple[State, Convergence, Tensor]:
    """Run PDHG from `state`. Also returns the map of the constraints' violation: what has not converged."""
    block = settings.max_iterations if settings.tolerance is None else settings.check_every
    per_step = 2 * settings.regulariser_steps * _bytes(state.regulariser) + 8 * _bytes(state.data.dual)
    in_blocks = torch.is_grad_enabled() and settings.max_iterations * per_step > TAPE_BYTES
    if in_blocks:
        block = min(block, max(1, TAPE_BYTES // per_step))

    steps = 0
    while True:
        count = min(block, settings.max_iterations - steps)
        arguments = (data, regulariser, state, count)
        state = recompute(_iterate, *arguments) if in_blocks else _iterate(*arguments)
        steps += count
        if steps == settings.max_iterations or settings.tolerance is not None:
            convergence, violation = _examine(settings, data, regulariser, state, steps)
            if steps == settings.max_iterations or bool(convergence.converged.all()):
                return state, convergence, violation


def _iterate(data: DataTerm, regulariser: Regulariser, state: State, count: int) -> State:
    image, dual, variables = state
    if not torch.is_grad_enabled():
        variables = map_tensors(torch.clone, variables)
    for _ in range(count):
        image, variables = regulariser.descend(image, dual.gradient, variables)
        dual = data.ascend(dual, image)
    return State(image, dual, variables)


@torch.no_grad()
def _examine(
    settings: PDHG, data: DataTerm, regulariser: Regulariser, state: State, steps: int
) -> tuple[Convergence, Tensor]:
    value, image, auxiliary = regulariser.optimality(state.image, state.data.gradient, state.regulariser)
    misfit = data.misfit(state.data)
    axes = last_axes(value.ndim - misfit.ndim)
    pixels = value.numel() // misfit.numel()
    # The solver's objective is the paper's divided by α.
    gap = (misfit + value.sum(axes) + data.conjugate(state.data)).abs() / pixels
    gap = gap * (data.alpha / data.scale).reshape(gap.shape)
    image, auxiliary = data.alpha * image, data.alpha * auxiliary
    figures = (gap, image.square().mean(axes).sqrt(), auxiliary.square().mean(axes).sqrt())
    converged = torch.stack(figures).amax(0) < (settings.tolerance or 0)
    return Convergence(steps, misfit, *figures, converged), image.maximum(auxiliary)


def _bytes(tree: Any) -> int:
    return sum(tensor.nbytes for tensor in tensors_in(tree))
