"""Algorithm 1's step on the regulariser, as pure arithmetic on a flat grid. `coupling` prepares its constants.

    R(u, z) = w D(u; q) + Σⱼ wⱼ [D(u − zⱼ; qⱼ) + D(zⱼ; −qⱼ)],   D(u; q) = Σ |∇u| − q · ∇u

The duals live in the unit ball, as p = y / w + q. So a weight may be 0, the new subgradient is p itself,
and the subgradients enter a step only through constant forces.

The polish has terms wⱼ Σ |(I − ξⱼ ξⱼᵀ) ∇u| in place of the brackets.
"""

from collections.abc import Sequence
from typing import NamedTuple

import torch
from torch import Tensor

from jointrecon_torch.solvers.engine.flat import Field, FlatGrid, project, reject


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
    guided: tuple[tuple[Field, Field], ...]
    """For each directional term its dual p, and (I − ξ ξᵀ) p."""

    @classmethod
    def start(cls, grid: FlatGrid, image: Tensor, subgradients: Sequence[Tensor], guides: int) -> "Variables":
        """z = 0 and y = 0, for the own subgradient and then each partner's."""
        u = grid.flatten(image)
        own, *foreign = map(grid.flatten_field, subgradients)
        zero = torch.zeros_like(u)
        blank = (grid.pad(zero),) * len(own)
        splits = [Split(zero, blank[0], q, tuple(-part for part in q)) for q in foreign]
        return cls(grid.pad(u), own, tuple(splits), ((blank, blank),) * guides)


class Partner(NamedTuple):
    """The constants of one infimal convolution."""

    weight: Tensor
    z_weight: Tensor | None
    """The weight, where it is a map. One number cancels from the step in z, which so has a limit at weight 0."""
    z_force: Tensor
    z_tau: Tensor


class Guide(NamedTuple):
    """The constants of one directional term."""

    weight: Tensor
    normal: Field


class Steps(NamedTuple):
    """The constants of a step."""

    weight: Tensor
    partners: tuple[Partner, ...]
    guides: tuple[Guide, ...]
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

    guided = []
    for guide, (dual, flux) in zip(steps.guides, state.guided, strict=True):
        dual = ascend(dual, reject(guide.normal, slope_u))
        flux = tuple(map(grid.store, flux, reject(guide.normal, tuple(map(grid.inside, dual)))))
        force = force + grid.divergence(flux, guide.weight)
        guided.append((dual, flux))

    u_new = steps.tau * (steps.inertia * u + force)
    if steps.nonnegative:
        u_new = u_new.clamp(min=0)
    u_bar = grid.store(state.u_bar, beyond(steps.template, 2 * u_new - u))
    return grid.store(u, relax(u, u_new)), Variables(u_bar, own, tuple(splits), tuple(guided))


def beyond(template: Tensor | None, u: Tensor) -> Tensor:
    """u − m."""
    return u if template is None else u - template
