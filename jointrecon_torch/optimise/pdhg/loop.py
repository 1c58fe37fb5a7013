"""Runs Algorithm 1 until its cap or the paper's stopping test, in blocks that autograd can recompute."""

from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor

from jointrecon_torch._core.tensors import brief_fields, last_axes
from jointrecon_torch._core.trees import select_cases, tensors_in
from jointrecon_torch.optimise.pdhg.algorithm import iterate
from jointrecon_torch.optimise.pdhg.protocols import DataTerm, InnerState, Regulariser
from jointrecon_torch.optimise.pdhg.settings import PDHG
from jointrecon_torch.optimise.recompute import TAPE_BYTES, recompute, repeating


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

    __repr__ = brief_fields


def solve(
    settings: PDHG, data: DataTerm, regulariser: Regulariser, state: InnerState
) -> tuple[InnerState, Convergence, Tensor]:
    """Run PDHG from `state`. Also returns the map of the constraints' violation: what has not converged."""
    block = settings.max_iterations if settings.tolerance is None else settings.check_every
    per_step = 2 * settings.regulariser_steps * _bytes(state.regulariser) + 8 * _bytes(state.data.dual)
    in_blocks = torch.is_grad_enabled() and settings.max_iterations * per_step > TAPE_BYTES
    if in_blocks:
        block = min(block, max(1, TAPE_BYTES // per_step))

    steps, done = 0, None
    while True:
        count = min(block, settings.max_iterations - steps)
        arguments = (data, regulariser, state, count)
        advanced = recompute(iterate, *arguments) if in_blocks else iterate(*arguments)
        # A case that has passed the test waits for the others, so that it ends as it would alone.
        state = advanced if done is None else select_cases(done, state, advanced)
        steps += count
        if steps == settings.max_iterations and repeating.get():
            unused = state.image.new_empty(0)
            return state, Convergence(steps, *[unused] * 5), unused
        if steps == settings.max_iterations or settings.tolerance is not None:
            convergence, violation = _examine(settings, data, regulariser, state, steps)
            if steps == settings.max_iterations or bool(convergence.converged.all()):
                return state, convergence, violation
            done = convergence.converged if convergence.converged.numel() > 1 else None


@torch.no_grad()
def _examine(
    settings: PDHG, data: DataTerm, regulariser: Regulariser, state: InnerState, steps: int
) -> tuple[Convergence, Tensor]:
    value, image, auxiliary = regulariser.optimality(state.image, state.data.dual_image, state.regulariser)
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
