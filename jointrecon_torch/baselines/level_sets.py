"""The parallel level sets of Ehrhardt et al. (Inverse Problems, 2015) as a `Regulariser` of PDHG.

With a = ∇x₁, b = ∇x₂ and |·|_β = √(|·|² + β²), each pixel costs

    linear:     |a|_β |b|_β − |a · b|_β²
    quadratic:  √(1 + |a|_β² |b|_β² − |a · b|_β²²)

Both are smooth and not convex. So the regulariser steps are gradient steps, scaled by each pixel's curvature.
"""

from dataclasses import dataclass, replace
from typing import NamedTuple

import torch
from torch import Tensor

from jointrecon_torch.baselines.convex import optimality
from jointrecon_torch.baselines.stack import Stack
from jointrecon_torch.solvers.flat import Field, FlatGrid, dot, total
from jointrecon_torch.solvers.fusion import fused
from jointrecon_torch.solvers.pdhg import PDHG, Optimality

EDGE = 0.1
"""A typical difference in a rescaled image. The linear cost is about that many times TV, the quadratic one its square."""

_MOMENTUM = 0.9


class Cost(NamedTuple):
    """Which of the two costs, and its β."""

    linear: bool
    smoothing: Tensor

    def derivatives(self, grid: FlatGrid, padded: Tensor) -> tuple[Field, Tensor]:
        """The cost's derivative by each gradient, and a bound on its curvature there. Both are padded."""
        slope, beta2 = grid.gradient(padded), self.smoothing.square()
        squares = total([part * part for part in slope]) + beta2
        pairing = total([part[:, :1] * part[:, 1:] for part in slope])
        product = squares[:, :1] * squares[:, 1:]
        if self.linear:
            curvature, cross = squares.flip(1) * product.rsqrt(), pairing * (pairing**2 + beta2**2).rsqrt()
        else:
            inverse = (1 + product - pairing**2 - beta2**2).clamp(min=1).rsqrt()
            curvature, cross = squares.flip(1) * inverse, pairing * inverse
        return tuple(grid.pad(curvature * part - cross * part.flip(1)) for part in slope), grid.pad(curvature)


def step(
    grid: FlatGrid, cost: Cost, stiffness: Tensor, floor: Tensor, pull: Tensor, x: Tensor, ahead: Tensor
) -> tuple[Tensor, Tensor]:
    """One accelerated, projected gradient step from the padded point `ahead`."""
    flux, curvature = cost.derivatives(grid, ahead)
    inertia = 2 * grid.load(curvature)
    x_new = ((inertia * grid.inside(ahead) + pull + grid.divergence(flux)) / (inertia + stiffness)).maximum(
        floor
    )
    ahead = grid.store(ahead, x_new + _MOMENTUM * (x_new - x))
    return grid.store(x, x_new), ahead


@dataclass(frozen=True)
class LevelSets:
    """The prior on a stack of two real images."""

    stack: Stack
    settings: PDHG
    cost: Cost

    @classmethod
    def of(cls, stack: Stack, settings: PDHG, linear: bool, smoothing: float) -> "LevelSets":
        cost = Cost(linear, stack.alpha.new_full((1, 1, 1), smoothing))
        return cls(stack.paced(EDGE if linear else EDGE**2), settings, cost)

    def start(self, x: Tensor) -> Tensor:
        """The point at which the first gradient is taken."""
        return self.stack.grid.pad(x)

    def descend(self, image: Tensor, gradient: Tensor, variables: Tensor) -> tuple[Tensor, Tensor]:
        """See `Regulariser`."""
        grid, stiffness, floor = (
            replace(self.stack.grid, overwrite=True),
            self.stack.stiffness,
            self.stack.floor,
        )
        x, pull = image.clone(), stiffness * image - gradient
        take_step = fused(step) if self.settings.fused else step
        for _ in range(self.settings.regulariser_steps):
            x, variables = take_step(grid, self.cost, stiffness, floor, pull, x, variables)
        return x, variables

    def optimality(self, image: Tensor, gradient: Tensor, variables: Tensor) -> Optimality:
        """See `Regulariser`. With flux · ∇x as the value, the gap vanishes at any stationary point."""
        grid = self.stack.grid
        flux, _ = self.cost.derivatives(grid, grid.pad(image))
        value = dot(tuple(map(grid.inside, flux)), grid.gradient(grid.pad(image)))
        return optimality(self.stack, value, gradient - grid.divergence(flux))
