"""The data term's half of PDHG: the dual variable y₁ and its preconditioned step.

The solver divides the objective by α, so y₁ tends to ∇H(K u) whatever α is.
"""

from dataclasses import dataclass, replace
from typing import NamedTuple

import torch
from torch import Tensor

from jointrecon_torch.model.channel import Channel
from jointrecon_torch.model.fidelities import Gaussian, Poisson
from jointrecon_torch.solvers.plain import image_scale, plain_reconstruction
from jointrecon_torch.tensors import last_axes, safe_divide

# Any pace converges. These were the quickest over PET and MRI slices and small random problems.
_POISSON_PACE = 0.07
_GAUSSIAN_PACE = 0.18

_DOMINANCE = 400.0
"""The more the data term outweighs TV, the less far its dual has to go, and the slower the pace; up to this ratio."""

_START_ITERATIONS = 4
_POWER_ITERATIONS = 50


class DataState(NamedTuple):
    """The dual variable, with the two products of the last step."""

    dual: Tensor
    """y₁. In the Gram form, the image v with y₁ = K v − f."""
    prediction: Tensor
    """K u. In the Gram form, u."""
    gradient: Tensor
    """Kᴴ y₁."""


@dataclass(frozen=True)
class DataTerm:
    """A channel with diagonal step sizes: σ = pace · rows, and 1/τ = pace · columns for the data's share of τ.

    They obey Kᴴ diag(rows) K ≤ diag(columns), which is PDHG's condition at any `pace`.
    """

    channel: Channel
    scale: Tensor
    """The typical contrast of each case's image, `(*batch, 1, ...)`."""
    rows: Tensor
    columns: Tensor
    seen: Tensor
    """The entries of the data that depend on the image."""
    back_projection: Tensor | None
    """Kᴴ f in the Gram form, which plain least squares with one σ allow: each step then needs only KᴴK."""
    alpha: Tensor
    pace: Tensor

    @classmethod
    def of(cls, channel: Channel) -> tuple["DataTerm", Tensor]:
        """The data term, and a rough image to start from."""
        start = plain_reconstruction(channel, _START_ITERATIONS)
        scale = image_scale(start, len(channel.shape))
        rows, columns, seen = _preconditioner(channel, start.dtype)
        gram = isinstance(channel.fidelity, Gaussian) and rows.ndim == 0 and channel.fidelity.weights is None
        back_projection = channel.back_project(channel.data) if gram else None
        unit = torch.ones_like(scale)
        return cls(channel, scale, rows, columns, seen, back_projection, unit, unit), start

    def paced(self, alpha: Tensor) -> "DataTerm":
        """Balance the dual step against the primal one for the weight `alpha`, `(*batch, 1, ...)`."""
        typical = self.columns.amax(last_axes(len(self.channel.shape)), keepdim=True)
        if isinstance(self.channel.fidelity, Poisson):
            pace = _POISSON_PACE / self.scale * (alpha * typical).clamp(1e-3, _DOMINANCE).rsqrt()
        else:
            pace = _GAUSSIAN_PACE * (1 + alpha * self.scale * typical).clamp(max=_DOMINANCE).rsqrt()
        return replace(self, alpha=alpha, pace=pace)

    @property
    def stiffness(self) -> Tensor:
        """The data term's share of 1/τ."""
        return self.pace * self.columns

    def begin(self, image: Tensor) -> DataState:
        """The state after the first dual step, from y₁ = 0 (in the Gram form, from the gradient at `image`)."""
        if self.back_projection is not None:
            return self.ascend(DataState(image, image, image), image)
        prediction = self.channel.operator(image)
        return self.ascend(DataState(torch.zeros_like(prediction), prediction, image), image)

    def ascend(self, state: DataState, image: Tensor) -> DataState:
        """y₁ ← prox of σH* at y₁ + σ K (2u − u_old), for the new `image` u."""
        channel = self.channel
        if self.back_projection is not None:
            share = self.pace / (1 + self.pace)
            mean = state.dual + share * (2 * image - state.prediction - state.dual)
            return DataState(mean, image, channel.operator.gram(mean) - self.back_projection)
        prediction = channel.operator(image)
        step = self.pace.reshape(*channel.batch, *[1] * len(channel.operator.data_shape)) * self.rows
        dual = channel.fidelity.conjugate_prox(state.dual + step * (2 * prediction - state.prediction), step)
        return DataState(dual, prediction, channel.back_project(dual))

    def prediction(self, state: DataState) -> Tensor:
        """K u."""
        return state.prediction if self.back_projection is None else self.channel.operator(state.prediction)

    def misfit(self, state: DataState) -> Tensor:
        """H(K u) for each case."""
        prediction = self.prediction(state)
        if isinstance(self.channel.fidelity, Poisson):
            # Early iterates can be 0 along a line with counts, where H is infinite.
            prediction = prediction.clamp(min=torch.finfo(prediction.dtype).tiny ** 0.5)
        return self._sum(self.channel.fidelity.terms(prediction))

    def conjugate(self, state: DataState) -> Tensor:
        """H*(y₁) for each case."""
        channel = self.channel
        dual = state.dual if self.back_projection is None else channel.operator(state.dual) - channel.data
        if isinstance(channel.fidelity, Poisson):
            dual = dual.clamp(max=1 - torch.finfo(dual.dtype).eps)
        return self._sum(channel.fidelity.conjugate_terms(dual))

    def _sum(self, terms: Tensor) -> Tensor:
        return torch.where(self.seen, terms, 0).sum(last_axes(len(self.channel.operator.data_shape)))


def _preconditioner(channel: Channel, dtype: torch.dtype) -> tuple[Tensor, Tensor, Tensor]:
    """`rows`, `columns` and `seen`. A non-negative matrix gets Pock and Chambolle's sums; others need a norm."""
    operator, fidelity, device = channel.operator, channel.fidelity, channel.data.device
    ones = torch.ones(channel.shape, dtype=dtype.to_real(), device=device)
    generator = torch.Generator(device).manual_seed(0)
    probe = torch.rand(channel.shape, dtype=dtype, device=device, generator=generator)
    # Entries that may be negative can cancel in a sum, but hardly against random numbers.
    response = operator(ones if operator.nonnegative_entries else probe)
    seen = response != 0

    if isinstance(fidelity, Poisson):
        sums = (response if operator.nonnegative_entries else operator(ones)).abs()
        columns = operator.adjoint(seen.to(ones.dtype)).abs()
        if operator.nonnegative_entries:
            # The floor spares lines that only graze the image a step that would overflow.
            return safe_divide(seen, sums.clamp(min=1e-6 * sums.max())), columns, seen
        sums, columns = (_lifted(value) for value in (sums, columns))
        rows = seen / sums
    else:
        density = operator.sample_weights()
        rows = ones.new_ones(()) if density is None else density / density.max()
        if fidelity.weights is not None:
            rows = rows * fidelity.weights
        if operator.nonnegative_entries:
            return rows, operator.adjoint(rows * response), seen
        columns = ones.new_ones([1] * len(channel.shape))
        if rows.ndim == 0 and (bound := operator.norm_bound()) is not None:
            return rows, rows * bound**2 * columns, seen
    return rows, columns * _largest_eigenvalue(channel, rows.detach(), columns, probe - 0.25), seen


def _lifted(sums: Tensor) -> Tensor:
    """Sums of a matrix whose entries may cancel, made safe to divide by."""
    return torch.where(sums.max() > 0, sums.clamp(min=0.01 * sums.max()), 1)


def _largest_eigenvalue(channel: Channel, rows: Tensor, columns: Tensor, probe: Tensor) -> Tensor:
    """Of diag(columns)⁻¹ Kᴴ diag(rows) K, by power iteration, with a margin since that approaches from below."""
    axes = last_axes(len(channel.shape))
    value = columns.new_zeros(())
    probe = probe / torch.linalg.vector_norm(probe)
    for _ in range(_POWER_ITERATIONS):
        probe = channel.back_project(rows * channel.operator(probe)) / columns
        previous, value = value, torch.linalg.vector_norm(probe, dim=axes, keepdim=True)
        probe = safe_divide(probe, value)
        if bool(((value - previous).abs() <= 0.005 * value).all()):
            break
    return 1.1 * value
