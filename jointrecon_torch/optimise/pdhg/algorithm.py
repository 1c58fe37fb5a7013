"""Algorithm 1 of the paper: PDHG for one channel's Bregman step,

    min over u ∈ C and z of   α H(K u) + w D(u; q) + Σⱼ wⱼ [D(u − zⱼ; qⱼ) + D(zⱼ; −qⱼ)]

with the Bregman distance D(u; q) = Σ |∇u| − q · ∇u. The paper's lines, and ours with P the projection onto the unit
ball in each pixel:

     3  y₁ ← prox(y₁ + σ K ū)                       `DataTerm.ascend`
     4  y₂ ← proj_S₂(y₂ + σ ∇ū)                     own     ← P(own + σ ∇ū)
     5  y₃ ← proj_S₃(y₃ + σ ∇(ū − z̄))               along   ← P(along + ½ σ ∇(ū − z̄))
     6  y₄ ← proj_S₄(y₄ + σ ∇z̄)                     against ← P(against + σ ∇z̄)
     8  ũ ← proj_C(u − τ (Kᴴy₁ − div y₂ − div y₃))   ũ ← proj_C(τ (inertia · u + pull + div(w own + wⱼ along)))
     9  z̃ ← z − τ (div y₃ − div y₄)                 z̃ ← z + τ_z div(against − along + 2 qⱼ)
    11  (ū, z̄) ← 2 (ũ, z̃) − (u, z)                  the same
    12  (u, z) ← (ũ, z̃)                             (u, z) ← (u, z) + ρ ((ũ, z̃) − (u, z))

Four changes lead from the left to the right.

1. The objective is divided by α. The weights here are w / α, and y₁ tends to ∇H(K u) whatever α is.
2. The sets S are balls of radius w around −w q. We keep own = y₂ / w + q, along = y₃ / wⱼ + qⱼ and against =
   y₄ / wⱼ − qⱼ, which lie in the unit ball. So a weight may be 0, and `own` is itself the next subgradient.
3. Each variable has a step of its own, from `step_sizes`. For u it is 1/τ = inertia + c, where c is the data term's
   stiffness. All that line 8 holds constant is gathered in pull = c u₀ − Kᴴy₁ − div(w q + Σⱼ wⱼ qⱼ), with u₀ the image
   at the last update of y₁.
4. Lines 4 to 12 are cheap, so they may be repeated for each line 3, and are then over-relaxed by ρ. With one
   repetition u₀ = u and ρ = 1, which is the paper's iteration.

An addition may put directional terms wⱼ Σ |(I − ξⱼ ξⱼᵀ) ∇u| in place of the brackets, or u − m in place of u.
"""

from collections.abc import Sequence

import torch
from torch import Tensor

from jointrecon_torch._core.trees import map_tensors
from jointrecon_torch._kernels.flat import Field, FlatGrid, project, reject
from jointrecon_torch.optimise.pdhg.protocols import DataTerm, InnerState, Regulariser
from jointrecon_torch.optimise.pdhg.variables import BregmanVariables, Split, StepConstants


def iterate(data: DataTerm, regulariser: Regulariser, state: InnerState, count: int) -> InnerState:
    """`count` passes through the loop. `descend` repeats `regulariser_step`."""
    image, dual, variables = state
    if not torch.is_grad_enabled():
        variables = map_tensors(torch.clone, variables)
    for _ in range(count):
        image, variables = regulariser.descend(image, dual.dual_image, variables)  # Lines 4 to 12.
        dual = data.ascend(dual, image)  # Line 3.
    return InnerState(image, dual, variables)


def regulariser_step(
    grid: FlatGrid, constants: StepConstants, pull: Tensor, u: Tensor, state: BregmanVariables
) -> tuple[Tensor, BregmanVariables]:
    """Lines 4 to 12. `grid.store(old, new)` stands for ←, and works in place where autograd is off."""

    def relax(old: Tensor, new: Tensor) -> Tensor:
        return new if constants.relaxation == 1 else old + constants.relaxation * (new - old)

    def ascend(dual: Field, slope: Sequence[Tensor]) -> Field:
        old = tuple(map(grid.inside, dual))
        new = project(tuple(p + constants.sigma * g for p, g in zip(old, slope, strict=True)))
        return tuple(map(grid.store, dual, map(relax, old, new)))

    slope_u = grid.gradient(state.u_bar)
    own = ascend(state.own, slope_u)  # Line 4.
    force = pull + grid.divergence(own, constants.weight)

    splits = []
    for partner, (z, z_bar, along, against) in zip(constants.partners, state.splits, strict=True):
        slope_z = grid.gradient(z_bar)
        along = ascend(along, [0.5 * (a - b) for a, b in zip(slope_u, slope_z, strict=True)])  # Line 5.
        against = ascend(against, slope_z)  # Line 6.
        force = force + grid.divergence(along, partner.weight)
        z_force = grid.divergence(against, partner.z_weight) - grid.divergence(along, partner.z_weight)
        z_new = z + partner.z_tau * (z_force + partner.z_force)  # Line 9.
        z_bar = grid.store(z_bar, 2 * z_new - z)  # Line 11.
        splits.append(Split(grid.store(z, relax(z, z_new)), z_bar, along, against))  # Line 12.

    guided = []
    for guide, (dual, flux) in zip(constants.guides, state.guided, strict=True):
        dual = ascend(dual, reject(guide.normal, slope_u))
        flux = tuple(map(grid.store, flux, reject(guide.normal, tuple(map(grid.inside, dual)))))
        force = force + grid.divergence(flux, guide.weight)
        guided.append((dual, flux))

    u_new = constants.tau * (constants.inertia * u + force)  # Line 8.
    if constants.nonnegative:
        u_new = u_new.clamp(min=0)
    u_bar = grid.store(state.u_bar, beyond(constants.template, 2 * u_new - u))  # Line 11.
    return grid.store(u, relax(u, u_new)), BregmanVariables(u_bar, own, tuple(splits), tuple(guided))  # Line 12.


def beyond(template: Tensor | None, u: Tensor) -> Tensor:
    """u − m."""
    return u if template is None else u - template
