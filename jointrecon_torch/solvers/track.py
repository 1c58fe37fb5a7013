"""One channel on its way through the Bregman iterations."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import torch
from torch import Tensor

from jointrecon_torch.model.channel import Channel
from jointrecon_torch.operators.gradient import Gradient
from jointrecon_torch.solvers.coupling import Coupling, Variables
from jointrecon_torch.solvers.data_term import DataTerm
from jointrecon_torch.solvers.flat import FlatGrid, total
from jointrecon_torch.solvers.pdhg import PDHG, Convergence, State, solve
from jointrecon_torch.solvers.recompute import recompute
from jointrecon_torch.tensors import last_axes
from jointrecon_torch.trees import map_tensors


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
        self, solver: PDHG, alpha: Tensor, weights: Sequence[Tensor], foreign: Sequence[Tensor], signed: bool
    ) -> "Track":
        """One Bregman step. `weights` are the own one and then one for each `foreign` subgradient.

        Autograd keeps only this step's inputs, and runs it again in the backward pass.
        """
        subgradients = [self.subgradient, *foreign]
        if signed:
            # Plain Bregman distances add up to one, to the weighted mean of their subgradients.
            axis = -len(self.grid.shape) - 1
            weighted = total(w.unsqueeze(axis) * q for w, q in zip(weights, subgradients, strict=True))
            weights = [total(weights)]
            subgradients = [weighted / weights[0].unsqueeze(axis)]
        arguments = (self.data, self.grid, solver, self.state or self.image, alpha, weights, subgradients)
        state, convergence, unconverged, subgradient = recompute(_solve, *arguments, self.template)
        return replace(
            self,
            image=state.image,
            subgradient=subgradient,
            state=state,
            convergence=map_tensors(torch.detach, convergence),
            unconverged=unconverged.detach(),
            iterations=self.iterations + 1,
        )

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
    weights: Sequence[Tensor],
    subgradients: Sequence[Tensor],
    template: Tensor | None,
) -> tuple[State, Convergence, Tensor, Tensor]:
    # Dividing the regulariser by α, rather than multiplying the data term, gives a map of α its meaning.
    data = data.paced(1 / (1 / alpha).mean(last_axes(len(grid.shape)), keepdim=True))
    weights = [weight / alpha for weight in weights]
    coupling = Coupling.of(
        grid, solver, weights, subgradients, data.stiffness, data.scale, data.channel.nonnegative, template
    )
    if isinstance(start, Tensor):
        start = State(start, data.begin(start), Variables.start(grid, start, subgradients))
    state, convergence, unconverged = solve(solver, data, coupling, start)
    return state, convergence, unconverged, coupling.subgradient(state.regulariser)
