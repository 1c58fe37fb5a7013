"""The regulariser's half of Algorithm 1: Bregman distances and their infimal convolutions, on a flat grid.

    R(u, z) = w D(u; q) + Σⱼ wⱼ [D(u − zⱼ; qⱼ) + D(zⱼ; −qⱼ)],   D(u; q) = Σ |∇u| − q · ∇u

The duals live in the unit ball, as p = y / w + q. So a weight may be 0, the new subgradient is p itself,
and the subgradients enter a step only through constant forces.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

import torch
from torch import Tensor

from jointrecon_torch.solvers.flat import Field, FlatGrid, dot, project, total
from jointrecon_torch.solvers.fusion import fused
from jointrecon_torch.solvers.pdhg import PDHG, Optimality
from jointrecon_torch.tensors import Shape
from jointrecon_torch.trees import map_tensors

_REACH = 4.0
"""How far u and z are expected to travel, in units of the image's scale. z goes well beyond the image's range."""

_RELAXATION = 1.9
"""Over-relaxation converges below 2, and nearly halves the number of steps."""

_Z_WEIGHT_FLOOR = 1e-4


class Split(NamedTuple):
    """The variables of one infimal convolution."""

    z: Tensor
    z_bar: Tensor
    along: Field
    """The dual of u − z: the paper's y₃."""
    against: Field
    """The dual of z: the paper's y₄."""


class Variables(NamedTuple):
    """What the regulariser carries from step to step, and from one Bregman iteration to the next."""

    u_bar: Tensor
    own: Field
    """The dual of u: the paper's y₂."""
    splits: tuple[Split, ...]

    @classmethod
    def start(cls, grid: FlatGrid, image: Tensor, subgradients: Sequence[Tensor]) -> "Variables":
        """z = 0 and y = 0, for the own subgradient and then each partner's."""
        u = grid.flatten(image)
        own, *foreign = map(grid.flatten_field, subgradients)
        zero = torch.zeros_like(u)
        splits = [Split(zero, grid.pad(zero), q, tuple(-part for part in q)) for q in foreign]
        return cls(grid.pad(u), own, tuple(splits))


class Partner(NamedTuple):
    """The constants of one infimal convolution."""

    weight: Tensor
    z_weight: Tensor | None
    """The weight, where it is a map. One number cancels from the step in z, which so has a limit at weight 0."""
    z_force: Tensor
    z_tau: Tensor


class Steps(NamedTuple):
    """The constants of a step."""

    weight: Tensor
    partners: tuple[Partner, ...]
    sigma: Tensor
    tau: Tensor
    inertia: Tensor
    relaxation: float
    nonnegative: bool
    template: Tensor | None
    """An image m: the regulariser acts on u − m."""


def step(grid: FlatGrid, steps: Steps, pull: Tensor, u: Tensor, state: Variables) -> tuple[Tensor, Variables]:
    """Algorithm 1 without the update of y₁, whose force on u is part of the constant `pull`."""

    def relax(old: Tensor, new: Tensor) -> Tensor:
        return new if steps.relaxation == 1 else old + steps.relaxation * (new - old)

    def ascend(dual: Field, slope: Sequence[Tensor]) -> Field:
        old = tuple(map(grid.inside, dual))
        new = project(tuple(p + steps.sigma * g for p, g in zip(old, slope, strict=True)))
        return tuple(map(grid.store, dual, map(relax, old, new)))

    slope_u = grid.gradient(state.u_bar)
    own = ascend(state.own, slope_u)
    force = pull + grid.divergence(own, steps.weight)

    splits = []
    for partner, (z, z_bar, along, against) in zip(steps.partners, state.splits, strict=True):
        slope_z = grid.gradient(z_bar)
        along = ascend(along, [0.5 * (a - b) for a, b in zip(slope_u, slope_z, strict=True)])
        against = ascend(against, slope_z)
        force = force + grid.divergence(along, partner.weight)
        z_force = grid.divergence(against, partner.z_weight) - grid.divergence(along, partner.z_weight)
        z_new = z + partner.z_tau * (z_force + partner.z_force)
        z_bar = grid.store(z_bar, 2 * z_new - z)
        splits.append(Split(grid.store(z, relax(z, z_new)), z_bar, along, against))

    u_new = steps.tau * (steps.inertia * u + force)
    if steps.nonnegative:
        u_new = u_new.clamp(min=0)
    u_bar = grid.store(state.u_bar, _beyond(steps.template, 2 * u_new - u))
    return grid.store(u, relax(u, u_new)), Variables(u_bar, own, tuple(splits))


def _beyond(template: Tensor | None, u: Tensor) -> Tensor:
    return u if template is None else u - template


@dataclass(frozen=True)
class Coupling:
    """R as a `Regulariser` of PDHG."""

    grid: FlatGrid
    batch: Shape
    settings: PDHG
    steps: Steps
    stiffness: Tensor
    force: Tensor
    """−div(Σ w q): the subgradients' force on u."""

    @classmethod
    def of(
        cls,
        grid: FlatGrid,
        settings: PDHG,
        weights: Sequence[Tensor],
        subgradients: Sequence[Tensor],
        stiffness: Tensor,
        scale: Tensor,
        nonnegative: bool,
        template: Tensor | None = None,
    ) -> "Coupling":
        """`weights` and `subgradients` list the own term and then each partner. The rest is the data term's.

        Steps are Pock and Chambolle's diagonal ones, for u and z measured in units of their reach.
        """
        batch = tuple(scale.shape[: -len(grid.shape)])
        flat = [grid.flatten_weight(weight, batch) for weight in weights]
        fields = [grid.flatten_field(q) for q in subgradients]
        stiffness = grid.flatten_weight(stiffness, batch, padded=False)
        stiffest = stiffness.amax(-1, keepdim=True)
        loads = total(map(grid.load, flat))
        # Where the data term limits the step anyway, a longer reach would only slow the duals down.
        reach = 1 / (1 / (_REACH * scale.reshape(-1, 1, 1)) + 2 * stiffest / loads.mean(-1, keepdim=True))

        partners = []
        for weight, q in zip(flat[1:], fields[1:], strict=True):
            z_weight = (
                None if weight.shape[-1] == 1 else weight + _Z_WEIGHT_FLOOR * loads.mean(-1, keepdim=True)
            )
            z_tau = reach / (2 * grid.load(torch.ones_like(reach) if z_weight is None else z_weight))
            partners.append(Partner(weight, z_weight, 2 * grid.divergence(q, z_weight), z_tau))

        relaxation = 1.0 if settings.regulariser_steps == 1 else _RELAXATION
        # The second term keeps the relaxed step within the data term's limit, since y₁ is not relaxed.
        inertia = loads / reach + (relaxation - 1) * stiffest
        tau = 1 / (inertia + stiffness)
        offset = None if template is None else grid.flatten(template)
        steps = Steps(flat[0], tuple(partners), 0.5 / reach, tau, inertia, relaxation, nonnegative, offset)
        return cls(grid, batch, settings, steps, stiffness, -total(map(grid.divergence, fields, flat)))

    def descend(self, image: Tensor, gradient: Tensor, variables: Variables) -> tuple[Tensor, Variables]:
        """See `Regulariser`."""
        grid = replace(self.grid, overwrite=not torch.is_grad_enabled())
        u = grid.flatten(image).clone()
        pull = self.stiffness * u - grid.flatten(gradient) + self.force
        if self.settings.fused and not grid.overwrite:
            # The compiler would build another kernel for the first step, whose variables are still constants.
            u, variables = map_tensors(
                lambda t: t if t.requires_grad else t.detach().requires_grad_(), (u, variables)
            )
        take_step = fused(step) if self.settings.fused else step
        for _ in range(self.settings.regulariser_steps):
            u, variables = take_step(grid, self.steps, pull, u, variables)
        if self.steps.nonnegative and self.steps.relaxation > 1:
            u = u.clamp(min=0)
        return grid.unflatten(u, self.batch), variables

    def optimality(self, image: Tensor, gradient: Tensor, variables: Variables) -> Optimality:
        """See `Regulariser`."""
        grid, steps = self.grid, self.steps
        u = _beyond(steps.template, grid.flatten(image))

        def length(flat: Tensor) -> Tensor:
            slope = grid.gradient(grid.pad(flat))
            return dot(slope, slope).sqrt()

        value = grid.inside(steps.weight) * length(u) - dot((self.force,), (u,))
        residual = grid.flatten(gradient) - self.force - grid.divergence(variables.own, steps.weight)
        auxiliary = torch.zeros_like(value)
        for partner, (z, _, along, against) in zip(steps.partners, variables.splits, strict=True):
            weight, z_weight = grid.inside(partner.weight), partner.z_weight
            restore = weight if z_weight is None else 1
            z_force = grid.divergence(against, z_weight) - grid.divergence(along, z_weight) + partner.z_force
            value = value + weight * (length(u - z) + length(z)) - restore * dot((partner.z_force,), (z,))
            residual = residual - grid.divergence(along, partner.weight)
            auxiliary = auxiliary + dot((restore * z_force,), (restore * z_force,))
        if steps.template is not None:
            value = value + dot((residual - grid.flatten(gradient),), (steps.template,))
        # The residual has to lie in the dual cone of the constraint on u.
        violation = (-residual).clamp(min=0) if steps.nonnegative else dot((residual,), (residual,)).sqrt()
        return Optimality(
            *(grid.unflatten(flat, self.batch) for flat in (value, violation, auxiliary.sqrt()))
        )

    def subgradient(self, variables: Variables) -> Tensor:
        """The new q, `(*batch, ndim, *shape)`: the own dual, which over-relaxation may have left outside the ball."""
        return self.grid.unflatten_field(project(variables.own), self.batch)
