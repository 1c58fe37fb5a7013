"""Any convex prior as a `Regulariser` of PDHG."""

from dataclasses import dataclass, replace
from typing import NamedTuple

import torch
from torch import Tensor

from jointrecon_torch.baselines.priors import TotalVariation
from jointrecon_torch.baselines.stack import Stack
from jointrecon_torch.solvers.engine.flat import Field, FlatGrid
from jointrecon_torch.solvers.engine.fusion import repeat
from jointrecon_torch.solvers.inner.pdhg import PDHG, Optimality
from jointrecon_torch.tensors import safe_divide

_RELAXATION = 1.9


class Variables(NamedTuple):
    """The extrapolated image and the prior's dual, both padded."""

    x_bar: Tensor
    dual: Field


class Steps(NamedTuple):
    """The constants of a step."""

    sigma: Tensor
    tau: Tensor
    inertia: Tensor
    floor: Tensor
    relaxation: float


def step(
    grid: FlatGrid, prior: TotalVariation, steps: Steps, pull: Tensor, x: Tensor, state: Variables
) -> tuple[Tensor, Variables]:
    """One over-relaxed primal-dual step, with the data term's force as part of the constant `pull`."""
    old, slope = tuple(map(grid.inside, state.dual)), prior.differences(grid, state.x_bar)
    new = prior.prox(tuple(p + steps.sigma * d for p, d in zip(old, slope, strict=True)), steps.sigma)
    relaxed = [p + steps.relaxation * (p_new - p) for p, p_new in zip(old, new, strict=True)]
    dual = tuple(map(grid.store, state.dual, relaxed))
    x_new = (steps.tau * (steps.inertia * x + pull + prior.divergence(grid, dual))).maximum(steps.floor)
    x_bar = grid.store(state.x_bar, 2 * x_new - x)
    return grid.store(x, x + steps.relaxation * (x_new - x)), Variables(x_bar, dual)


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
    steps: Steps
    stiffness: Tensor

    @classmethod
    def of(cls, stack: Stack, settings: PDHG, prior: TotalVariation) -> "Convex":
        stack = stack.paced()
        reach, stiffness = prior.reach(stack.scale).reshape(-1, 1, 1), stack.stiffness
        load, stiffest = prior.load(stack.grid) * torch.ones_like(reach), stiffness.amax(-1, keepdim=True)
        # Where the data term limits the step anyway, a longer reach would only slow the dual down.
        reach = 1 / (1 / reach + 2 * safe_divide(stiffest.amin(1, keepdim=True), load.mean(-1, keepdim=True)))
        relaxation = 1.0 if settings.regulariser_steps == 1 else _RELAXATION
        # The second term keeps the relaxed step within the data term's limit, since its dual is not relaxed.
        inertia = load / reach + (relaxation - 1) * stiffest
        steps = Steps(0.5 / reach, 1 / (inertia + stiffness), inertia, stack.floor, relaxation)
        return cls(stack, settings, prior, steps, stiffness)

    def at(self, iteration: int) -> "Convex":
        """The regulariser for an iteration, counted from 1: always the same."""
        return self

    def start(self, x: Tensor) -> Variables:
        """The variables with a dual of 0."""
        grid = self.stack.grid
        slope = self.prior.differences(grid, grid.pad(x))
        return Variables(grid.pad(x), tuple(grid.pad(torch.zeros_like(part)) for part in slope))

    def descend(self, image: Tensor, gradient: Tensor, variables: Variables) -> tuple[Tensor, Variables]:
        """See `Regulariser`."""
        grid, x, pull = (
            replace(self.stack.grid, overwrite=True),
            image.clone(),
            self.stiffness * image - gradient,
        )
        count, fused = self.settings.regulariser_steps, self.settings.fused
        x, variables = repeat(step, (grid, self.prior, self.steps, pull), (x, variables), count, fused)
        return x.maximum(self.steps.floor), variables

    def optimality(self, image: Tensor, gradient: Tensor, variables: Variables) -> Optimality:
        """See `Regulariser`."""
        grid, dual = self.stack.grid, variables.dual
        value = self.prior.value(self.prior.differences(grid, grid.pad(image)), tuple(map(grid.inside, dual)))
        return optimality(self.stack, value, gradient - self.prior.divergence(grid, dual))
