"""The variables and constants of Algorithm 1's step on the regulariser, all on a flat grid."""

from collections.abc import Sequence
from typing import NamedTuple

import torch
from torch import Tensor

from jointrecon_torch._kernels.flat import Field, FlatGrid


class Split(NamedTuple):
    """The variables of one infimal convolution."""

    z: Tensor
    z_bar: Tensor
    along: Field
    """The dual of u − z: the paper's y₃."""
    against: Field
    """The dual of z: the paper's y₄."""


class BregmanVariables(NamedTuple):
    """What the regulariser carries from step to step, and from one Bregman iteration to the next."""

    u_bar: Tensor
    own: Field
    """The dual of u: the paper's y₂."""
    splits: tuple[Split, ...]
    guided: tuple[tuple[Field, Field], ...]
    """For each directional term its dual p, and (I − ξ ξᵀ) p."""

    @classmethod
    def start(cls, grid: FlatGrid, image: Tensor, subgradients: Sequence[Tensor], guides: int) -> "BregmanVariables":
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
    """2 div q: the foreign subgradient's force on z."""
    z_tau: Tensor


class Guide(NamedTuple):
    """The constants of one directional term."""

    weight: Tensor
    normal: Field


class StepConstants(NamedTuple):
    """The constants of a step."""

    weight: Tensor
    """The own weight, over α as all weights are."""
    partners: tuple[Partner, ...]
    guides: tuple[Guide, ...]
    sigma: Tensor
    tau: Tensor
    inertia: Tensor
    """1/τ less the data term's stiffness."""
    relaxation: float
    nonnegative: bool
    template: Tensor | None
    """An image m: the regulariser acts on u − m."""
