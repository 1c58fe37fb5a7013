"""Any convex prior as a `Regulariser` of PDHG."""

from dataclasses import dataclass, replace
from typing import NamedTuple

import torch
from torch import Tensor

from jointrecon_torch._kernels.flat import Field, FlatGrid
from jointrecon_torch._kernels.fusion import repeat
from jointrecon_torch.baselines.stack import Stack
from jointrecon_torch.optimise.pdhg.protocols import Optimality
from jointrecon_torch.optimise.pdhg.settings import PDHG
from jointrecon_torch.optimise.pdhg.step_sizes import RegulariserSteps
from jointrecon_torch.regularisers.priors import TotalVariation


class PriorVariables(NamedTuple):
    """The extrapolated image and the prior's dual, both padded."""

    x_bar: Tensor
    dual: Field


class PriorConstants(NamedTuple):
    """The constants of a step."""

    sigma: Tensor
    tau: Tensor
    inertia: Tensor
    floor: Tensor
    relaxation: float


def step(
    grid: FlatGrid, prior: TotalVariation, constants: PriorConstants, pull: Tensor, x: Tensor, state: PriorVariables
) -> tuple[Tensor, PriorVariables]:
    """One over-relaxed primal-dual step, with the data term's force as part of the constant `pull`."""
    old, slope = tuple(map(grid.inside, state.dual)), prior.differences(grid, state.x_bar)
    new = prior.prox(tuple(p + constants.sigma * d for p, d in zip(old, slope, strict=True)), constants.sigma)
    relaxed = [p + constants.relaxation * (p_new - p) for p, p_new in zip(old, new, strict=True)]
    dual = tuple(map(grid.store, state.dual, relaxed))
    x_new = (constants.tau * (constants.inertia * x + pull + prior.divergence(grid, dual))).maximum(constants.floor)
    x_bar = grid.store(state.x_bar, 2 * x_new - x)
    return grid.store(x, x + constants.relaxation * (x_new - x)), PriorVariables(x_bar, dual)


def optimality(stack: Stack, value: Tensor, residual: Tensor) -> Optimality:
    """The stopping test's maps. The `residual` has to lie in the dual cone of the constraint on x."""
    violation = torch.where(stack.floor == 0, residual.clamp(max=0), residual).square().sum(1, keepdim=True)
    maps = (value, violation.sqrt(), torch.zeros_like(value))
    return Optimality(*(stack.grid.unflatten(flat, stack.batch) for flat in maps))


@dataclass(frozen=True)
class Convex:
    """A prior on the stacked images, with Pock and Chambolle's diagonal steps."""

    stack: Stack
    settings: PDHG
    prior: TotalVariation
    constants: PriorConstants
    stiffness: Tensor

    @classmethod
    def of(cls, stack: Stack, settings: PDHG, prior: TotalVariation) -> "Convex":
        stack = stack.paced()
        reach, stiffness = prior.reach(stack.scale).reshape(-1, 1, 1), stack.stiffness
        load = prior.load(stack.grid) * torch.ones_like(reach)
        steps = RegulariserSteps.of(reach, load, stiffness, settings.regulariser_steps)
        constants = PriorConstants(steps.sigma, steps.tau, steps.inertia, stack.floor, steps.relaxation)
        return cls(stack, settings, prior, constants, stiffness)

    def at(self, iteration: int) -> "Convex":
        """The regulariser for an iteration, counted from 1: always the same."""
        return self

    def start(self, x: Tensor) -> PriorVariables:
        """The variables with a dual of 0."""
        grid = self.stack.grid
        slope = self.prior.differences(grid, grid.pad(x))
        return PriorVariables(grid.pad(x), tuple(grid.pad(torch.zeros_like(part)) for part in slope))

    def descend(self, image: Tensor, dual_image: Tensor, variables: PriorVariables) -> tuple[Tensor, PriorVariables]:
        """See `Regulariser`."""
        grid, x, pull = (
            replace(self.stack.grid, overwrite=True),
            image.clone(),
            self.stiffness * image - dual_image,
        )
        count, fused = self.settings.regulariser_steps, self.settings.fused
        x, variables = repeat(step, (grid, self.prior, self.constants, pull), (x, variables), count, fused)
        return x.maximum(self.constants.floor), variables

    def optimality(self, image: Tensor, dual_image: Tensor, variables: PriorVariables) -> Optimality:
        """See `Regulariser`."""
        grid, dual = self.stack.grid, variables.dual
        value = self.prior.value(self.prior.differences(grid, grid.pad(image)), tuple(map(grid.inside, dual)))
        return optimality(self.stack, value, dual_image - self.prior.divergence(grid, dual))
