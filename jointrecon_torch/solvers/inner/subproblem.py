"""One channel on its way through the Bregman iterations."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Literal

import torch
from torch import Tensor

from jointrecon_torch.model.channel import Channel
from jointrecon_torch.operators.gradient import Gradient
from jointrecon_torch.solvers.engine.flat import FlatGrid, total
from jointrecon_torch.solvers.engine.recompute import recompute
from jointrecon_torch.solvers.inner.data_term import DataTerm
from jointrecon_torch.solvers.inner.pdhg import PDHG, Convergence, State, solve
from jointrecon_torch.solvers.inner.regulariser import Coupling, Terms
from jointrecon_torch.solvers.inner.step import Variables
from jointrecon_torch.tensors import last_axes
from jointrecon_torch.trees import map_tensors

Scheme = Literal["infimal_convolution", "bregman", "directional"]


@dataclass(frozen=True)
class Track:
    """A channel's problem and the state of its solver."""

    data: DataTerm
    grid: FlatGrid
    image: Tensor
    subgradient: Tensor
    state: State | None = None
    convergence: Convergence | None = None
    unconverged: Tensor | None = None
    iterations: int = 0
    template: Tensor | None = None

    @classmethod
    def start(cls, channel: Channel, gradient: Gradient) -> "Track":
        """A rough image, and the subgradient 0."""
        data, image = DataTerm.of(channel)
        zero = image.new_zeros(*channel.batch, *gradient.data_shape)
        return cls(data, FlatGrid.of(gradient, image.device, image.dtype), image, zero)

    def advance(
        self,
        solver: PDHG,
        alpha: Tensor,
        weights: Sequence[Tensor],
        foreign: Sequence[Tensor],
        scheme: Scheme,
    ) -> "Track":
        """One Bregman step. `weights` are the own one and then one for each `foreign` edge field.

        Autograd keeps only this step's inputs, and runs it again in the backward pass.
        """
        terms = Terms(weights, [self.subgradient, *foreign], [], self.template)
        if scheme == "directional":
            terms = terms._replace(subgradients=[self.subgradient], normals=foreign)
        elif scheme == "bregman":
            # Plain Bregman distances add up to one, to the weighted mean of their subgradients.
            axis, whole = -len(self.grid.shape) - 1, total(weights)
            mean = total((w / whole).unsqueeze(axis) * q for w, q in zip(weights, terms.subgradients, strict=True))
            terms = terms._replace(weights=[whole], subgradients=[mean])
        arguments = (self.data, self.grid, solver, self.state or self.image, alpha, terms)
        state, convergence, unconverged, subgradient = recompute(_solve, *arguments)
        return replace(
            self,
            image=state.image,
            subgradient=subgradient,
            state=state,
            convergence=map_tensors(torch.detach, convergence),
            unconverged=unconverged.detach(),
            iterations=self.iterations + 1,
        )

    def without_partners(self, guides: int) -> "Track":
        """The same image and data dual, with the variables for `guides` directional terms in place of each z."""
        if self.state is None:
            return self
        variables = Variables.start(self.grid, self.image, [self.subgradient], guides)
        return replace(self, state=self.state._replace(regulariser=variables))

    def auxiliary(self) -> list[Tensor]:
        """z for each infimal convolution."""
        splits = self.state.regulariser.splits if self.state else ()
        return [self.grid.unflatten(split.z, self.data.channel.batch) for split in splits]


def _solve(
    data: DataTerm,
    grid: FlatGrid,
    solver: PDHG,
    start: State | Tensor,
    alpha: Tensor,
    terms: Terms,
) -> tuple[State, Convergence, Tensor, Tensor]:
    # Dividing the regulariser by α, rather than multiplying the data term, gives a map of α its meaning.
    data = data.paced(1 / (1 / alpha).mean(last_axes(len(grid.shape)), keepdim=True))
    coupling = Coupling.of(grid, solver, terms._replace(weights=[w / alpha for w in terms.weights]), data)
    if isinstance(start, Tensor):
        start = State(start, data.begin(start), Variables.start(grid, start, terms.subgradients, len(terms.normals)))
    state, convergence, unconverged = solve(solver, data, coupling, start)
    return state, convergence, unconverged, coupling.subgradient(state.regulariser)
