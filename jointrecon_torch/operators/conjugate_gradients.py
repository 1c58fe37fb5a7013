"""Conjugate gradients, for every linear system in the package."""

from collections.abc import Callable

import torch
from torch import Tensor

from jointrecon_torch._core.tensors import last_axes, safe_divide, squared_magnitude

_ROUNDING = 1e-9
"""The fall of the residual's energy at which single precision leaves little but rounding."""


def conjugate_gradients(apply: Callable[[Tensor], Tensor], right: Tensor, iterations: int, ndim: int) -> Tensor:
    """x with `apply`(x) ≈ `right`, from x = 0, for a positive semi-definite map.

    The last `ndim` axes are one system, and the leading ones a batch.
    """

    def total(values: Tensor) -> Tensor:
        return values.sum(last_axes(ndim), keepdim=True)

    # In units of the largest value, so that squares neither overflow nor vanish.
    unit = right.detach().abs().amax(last_axes(ndim), keepdim=True)
    direction = residual = safe_divide(right, unit)
    solution = torch.zeros_like(residual)
    energy = initial = total(squared_magnitude(residual))
    for _ in range(iterations):
        curved = apply(direction)
        curvature = total((direction.conj() * curved).real)
        # Steps on a residual that is only rounding would leave the range of the map.
        step = safe_divide(energy, curvature * (energy > _ROUNDING * initial))
        solution, residual = solution + step * direction, residual - step * curved
        previous, energy = energy, total(squared_magnitude(residual))
        direction = residual + safe_divide(energy, previous) * direction
    return solution * unit
