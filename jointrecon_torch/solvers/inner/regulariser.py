"""The regulariser of one Bregman step: its step sizes, its steps, and its part in the stopping test."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

import torch
from torch import Tensor

from jointrecon_torch.solvers.engine.flat import FlatGrid, dot, project, reject, total
from jointrecon_torch.solvers.engine.fusion import repeat
from jointrecon_torch.solvers.inner.data_term import DataTerm
from jointrecon_torch.solvers.inner.pdhg import PDHG, Optimality
from jointrecon_torch.solvers.inner.step import Guide, Partner, Steps, Variables, beyond, step
from jointrecon_torch.tensors import Shape

_REACH = 4.0
"""How far u and z are expected to travel, in units of the image's scale. z goes well beyond the image's range."""

_RELAXATION = 1.9
"""Over-relaxation converges below 2, and nearly halves the number of steps."""

_Z_WEIGHT_FLOOR = 1e-4


class Terms(NamedTuple):
    """What defines R. `weights` belong to the `subgradients`, the own one first, and then to the `normals`."""

    weights: Sequence[Tensor]
    subgradients: Sequence[Tensor]
    normals: Sequence[Tensor]
    template: Tensor | None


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
        terms: Terms,
        data: DataTerm,
    ) -> "Coupling":
        """Steps are Pock and Chambolle's diagonal ones, for u and z measured in units of their reach."""
        batch = data.channel.batch
        flat = [grid.flatten_weight(weight, batch) for weight in terms.weights]
        fields = [grid.flatten_field(q) for q in terms.subgradients]
        stiffness = grid.flatten_weight(data.stiffness, batch, padded=False)
        stiffest = stiffness.amax(-1, keepdim=True)
        loads = total(map(grid.load, flat))
        # Where the data term limits the step anyway, a longer reach would only slow the duals down.
        reach = 1 / (1 / (_REACH * data.scale.reshape(-1, 1, 1)) + 2 * stiffest / loads.mean(-1, keepdim=True))

        partners = []
        for weight, q in zip(flat[1 : len(fields)], fields[1:], strict=True):
            z_weight = None if weight.shape[-1] == 1 else weight + _Z_WEIGHT_FLOOR * loads.mean(-1, keepdim=True)
            z_tau = reach / (2 * grid.load(torch.ones_like(reach) if z_weight is None else z_weight))
            partners.append(Partner(weight, z_weight, 2 * grid.divergence(q, z_weight), z_tau))

        relaxation = 1.0 if settings.regulariser_steps == 1 else _RELAXATION
        # The second term keeps the relaxed step within the data term's limit, since y₁ is not relaxed.
        inertia = loads / reach + (relaxation - 1) * stiffest
        tau = 1 / (inertia + stiffness)
        guides = [
            Guide(weight, tuple(map(grid.inside, grid.flatten_field(normal))))
            for weight, normal in zip(flat[len(fields) :], terms.normals, strict=True)
        ]
        template = None if terms.template is None else grid.flatten(terms.template)
        constants = (0.5 / reach, tau, inertia, relaxation, data.channel.nonnegative, template)
        steps = Steps(flat[0], tuple(partners), tuple(guides), *constants)
        return cls(grid, batch, settings, steps, stiffness, -total(map(grid.divergence, fields, flat)))

    def descend(self, image: Tensor, gradient: Tensor, variables: Variables) -> tuple[Tensor, Variables]:
        """See `Regulariser`."""
        grid = replace(self.grid, overwrite=not torch.is_grad_enabled())
        u = grid.flatten(image).clone()
        pull = self.stiffness * u - grid.flatten(gradient) + self.force
        count, fused = self.settings.regulariser_steps, self.settings.fused
        u, variables = repeat(step, (grid, self.steps, pull), (u, variables), count, fused)
        if self.steps.nonnegative and self.steps.relaxation > 1:
            u = u.clamp(min=0)
        return grid.unflatten(u, self.batch), variables

    def optimality(self, image: Tensor, gradient: Tensor, variables: Variables) -> Optimality:
        """See `Regulariser`."""
        grid, steps = self.grid, self.steps
        u = beyond(steps.template, grid.flatten(image))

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
        for guide, (_, flux) in zip(steps.guides, variables.guided, strict=True):
            across = reject(guide.normal, grid.gradient(grid.pad(u)))
            value = value + grid.inside(guide.weight) * dot(across, across).sqrt()
            residual = residual - grid.divergence(flux, guide.weight)
        if steps.template is not None:
            value = value + dot((residual - grid.flatten(gradient),), (steps.template,))
        # The residual has to lie in the dual cone of the constraint on u.
        violation = (-residual).clamp(min=0) if steps.nonnegative else dot((residual,), (residual,)).sqrt()
        return Optimality(*(grid.unflatten(flat, self.batch) for flat in (value, violation, auxiliary.sqrt())))

    def subgradient(self, variables: Variables) -> Tensor:
        """The new q, `(*batch, ndim, *shape)`: the own dual, which over-relaxation may have left outside the ball."""
        return self.grid.unflatten_field(project(variables.own), self.batch)
