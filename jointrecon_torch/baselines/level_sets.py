"""The parallel level sets of Ehrhardt et al. (Inverse Problems, 2015) as a `Regulariser` of PDHG.

With a = ∇x₁, b = ∇x₂ and |·|_β = √(|·|² + β²), each pixel costs

    linear:     |a|_β |b|_β − |a · b|_β²
    quadratic:  √(1 + |a|_β² |b|_β² − |a · b|_β²²)

Both are smooth and not convex. So the regulariser steps are gradient steps, scaled by each pixel's curvature.
"""

from dataclasses import dataclass, replace
from typing import NamedTuple

from torch import Tensor

from jointrecon_torch._core.tensors import total
from jointrecon_torch._kernels.flat import Field, FlatGrid, dot
from jointrecon_torch._kernels.fusion import repeat
from jointrecon_torch.baselines.convex import optimality
from jointrecon_torch.baselines.stack import Stack
from jointrecon_torch.optimise.pdhg.protocols import Optimality
from jointrecon_torch.optimise.pdhg.settings import PDHG


def strength(linear: bool, smoothing: float) -> float:
    """Where one image is flat, the cost acts on the other about as this many times its TV."""
    return smoothing if linear else smoothing**2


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
            curvature, cross = squares.flip(1) * product.rsqrt(), pairing * (pairing.square() + beta2.square()).rsqrt()
        else:
            inverse = (1 + product - pairing.square() - beta2.square()).clamp(min=1).rsqrt()
            curvature, cross = squares.flip(1) * inverse, pairing * inverse
        return tuple(grid.pad(curvature * part - cross * part.flip(1)) for part in slope), grid.pad(curvature)


def step(
    grid: FlatGrid, cost: Cost, stiffness: Tensor, floor: Tensor, pull: Tensor, x: Tensor, ahead: Tensor
) -> tuple[Tensor, Tensor]:
    """One accelerated, projected gradient step from the padded point `ahead`."""
    flux, curvature = cost.derivatives(grid, ahead)
    # Half as much again as one image would need, since both move at once.
    inertia = 3 * grid.load(curvature) + stiffness
    x_new = ((inertia * grid.inside(ahead) + pull + grid.divergence(flux)) / (inertia + stiffness)).maximum(floor)
    # Nesterov's momentum, for the condition number that the data term's stiffness leaves.
    root = (stiffness / (inertia + stiffness)).sqrt()
    ahead = grid.store(ahead, x_new + (1 - root) / (1 + root) * (x_new - x))
    return grid.store(x, x_new), ahead


@dataclass(frozen=True)
class LevelSets:
    """The prior on a stack of two real images."""

    stack: Stack
    settings: PDHG
    cost: Cost
    strength: float

    @classmethod
    def of(cls, stack: Stack, settings: PDHG, linear: bool, smoothing: float) -> "LevelSets":
        cost = Cost(linear, stack.alpha.new_full((1, 1, 1), smoothing))
        return cls(stack, settings, cost, strength(linear, smoothing))

    def at(self, iteration: int) -> "LevelSets":
        """The data term's dual lags less and less: lag is quick, but circles a non-convex minimum."""
        return replace(self, stack=self.stack.paced(self.strength * min(iteration, 10) ** 2))

    def start(self, x: Tensor) -> None:
        """No variables: momentum that outlived a step of the data term's dual would not be stable."""

    def descend(self, image: Tensor, dual_image: Tensor, variables: None) -> tuple[Tensor, None]:
        """See `Regulariser`."""
        grid, stiffness, floor = (
            replace(self.stack.grid, overwrite=True),
            self.stack.stiffness,
            self.stack.floor,
        )
        x, ahead, pull = image.clone(), grid.pad(image), stiffness * image - dual_image
        count, fused = self.settings.regulariser_steps, self.settings.fused
        x, _ = repeat(step, (grid, self.cost, stiffness, floor, pull), (x, ahead), count, fused)
        return x, None

    def optimality(self, image: Tensor, dual_image: Tensor, variables: None) -> Optimality:
        """See `Regulariser`. With flux · ∇x as the value, the gap vanishes at any stationary point."""
        grid = self.stack.grid
        flux, _ = self.cost.derivatives(grid, grid.pad(image))
        value = dot(tuple(map(grid.inside, flux)), grid.gradient(grid.pad(image)))
        return optimality(self.stack, value, dual_image - grid.divergence(flux))
