"""Conjugate gradients, for every linear system in the package."""

from collections.abc import Callable

import torch
from torch import Tensor

from jointrecon_torch._core.tensors import last_axes, safe_divide, squared_magnitude

_ROUNDING = 1e-9
"""The fall of the residual's energy at which single precision leaves little but rounding."""

_TEST_EVERY = 3


def conjugate_gradients(
    apply: Callable[[Tensor], Tensor], right: Tensor, iterations: int, ndim: int, tolerance: float | None = None
) -> Tensor:
    """x with `apply`(x) ≈ `right`, from x = 0, for a positive semi-definite map.

    The last `ndim` axes are one system, and the leading ones a batch. With a `tolerance`, it stops once the residual
    has fallen to that share, which it tests now and then.
    """

    def total(values: Tensor) -> Tensor:
        return values.sum(last_axes(ndim), keepdim=True)

    # In units of the largest value, so that squares neither overflow nor vanish.
    unit = right.detach().abs().amax(last_axes(ndim), keepdim=True)
    direction = residual = safe_divide(right, unit)
    solution = torch.zeros_like(residual)
    energy = initial = total(squared_magnitude(residual))
    for count in range(iterations):
        if (
            tolerance is not None
            and count % _TEST_EVERY == 0
            and (energy <= max(tolerance**2, _ROUNDING) * initial).all()
        ):
            break
        curved = apply(direction)
        curvature = total((direction.conj() * curved).real)
        # Steps on a residual that is only rounding would leave the range of the map.
        step = safe_divide(energy, curvature * (energy > _ROUNDING * initial))
        solution, residual = solution + step * direction, residual - step * curved
        previous, energy = energy, total(squared_magnitude(residual))
        direction = residual + safe_divide(energy, previous) * direction
    return solution * unit
