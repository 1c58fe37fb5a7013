"""The gradient of a minimiser, by the implicit function theorem.

At a minimiser x of f(x; θ) the slope g = ∂f/∂x is 0 wherever x is off its bound. So a change of θ moves x by
−H⁻¹ ∂g/∂θ, for the Hessian H. The backward pass solves one system with H, and pulls the solution back through a single
evaluation of g. Its memory does not depend on how x was found.
"""

from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor

from jointrecon_torch._core.tracking import is_transformed, without_autocast
from jointrecon_torch.operators.conjugate_gradients import conjugate_gradients
from jointrecon_torch.optimise.lbfgs import Precision


def differentiable(
    minimiser: Tensor, slope: Callable[[Tensor], Tensor], scale: Tensor, bounded: Tensor | bool, precision: Precision
) -> Tensor:
    """The same values, with a gradient for every tensor that `slope` uses.

    Args:
        minimiser: Real, of any shape.
        slope: g, made of operations that autograd follows.
        scale, bounded: As for `lbfgs.converge`.
    """
    x = minimiser.detach().requires_grad_()
    g = slope(x)
    if is_transformed(g):
        raise ValueError("A minimiser has a gradient only in reverse mode. Use backward() or torch.autograd.grad.")
    # A voxel that a step down the slope would take below its bound stays there under any small change.
    free = scale * ~((x.detach() <= scale.square() * g.detach()) & bounded)

    def solve(seed: Tensor) -> Tensor:
        def curved(direction: Tensor) -> Tensor:
            return free * torch.autograd.grad(g, x, free * direction, retain_graph=True)[0]

        # The gradient is a sum over all voxels, and needs less accuracy than each of them.
        tolerance = precision.tolerance_for(x) ** 0.5
        return -free * conjugate_gradients(curved, free * seed, precision.evaluations, x.ndim, tolerance)

    return _Solved.apply(g, minimiser.detach(), solve)


class _Solved(torch.autograd.Function):
    @staticmethod
    def forward(ctx: Any, slope: Tensor, minimiser: Tensor, solve: Callable[[Tensor], Tensor]) -> Tensor:
        ctx.solve = solve
        return minimiser.clone()

    @staticmethod
    def backward(ctx: Any, *seeds: Tensor) -> tuple[Tensor, None, None]:
        if torch.is_grad_enabled():
            raise ValueError("A minimiser has no second derivative. Leave out create_graph=True.")
        with without_autocast(seeds[0].device):
            return ctx.solve(seeds[0]), None, None
