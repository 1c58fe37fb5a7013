"""The data term's half of PDHG: the dual variable y₁ and its preconditioned step.

The solver divides the objective by α, so y₁ tends to ∇H(K u) whatever α is.
"""

from dataclasses import dataclass, replace
from typing import NamedTuple

import torch
from torch import Tensor

from jointrecon_torch.model.channel import Channel
from jointrecon_torch.model.fidelities import Gaussian, Poisson
from jointrecon_torch.operators import spectrum
from jointrecon_torch.solvers.plain import image_scale, plain_reconstruction
from jointrecon_torch.tensors import last_axes, safe_divide

# Any pace converges. These were the quickest over PET and MRI slices and small random problems.
_POISSON_PACE = 0.07
_GAUSSIAN_PACE = 0.18
_COMPENSATED_PACE = 0.7

_DOMINANCE = 400.0
"""The more the data term outweighs TV, the less far its dual has to go, and the slower the pace; up to this ratio."""

_START_ITERATIONS = 4


class DataState(NamedTuple):
    """The dual variable, with the two products of the last step."""

    dual: Tensor
    """y₁. In the Gram form, the image v with y₁ = K v − θ f."""
    prediction: Tensor
    """K u. In the Gram form, u."""
    gradient: Tensor
    """Kᴴ y₁."""
    theta: Tensor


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
        # With a density compensation, one iteration is already the gridding reconstruction.
        start = plain_reconstruction(channel, _START_ITERATIONS if channel.operator.sample_weights() is None else 1)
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
            even = self.channel.operator.sample_weights() is not None
            base = _COMPENSATED_PACE if even else _GAUSSIAN_PACE
            pace = base * (1 + alpha * self.scale * typical).clamp(max=_DOMINANCE).rsqrt()
        return replace(self, alpha=alpha, pace=pace)

    @property
    def stiffness(self) -> Tensor:
        """The data term's share of 1/τ."""
        return self.pace * self.columns

    def begin(self, image: Tensor) -> DataState:
        """The state after the first dual step, from y₁ = 0."""
        zero = torch.zeros_like(self.pace)
        if self.back_projection is not None:
            return self.ascend(DataState(torch.zeros_like(image), image, image, zero), image)
        prediction = self.channel.operator(image)
        return self.ascend(DataState(torch.zeros_like(prediction), prediction, image, zero), image)

    def ascend(self, state: DataState, image: Tensor) -> DataState:
        """y₁ ← prox of σH* at y₁ + σ K (2u − u_old), for the new `image` u."""
        channel = self.channel
        if self.back_projection is not None:
            share = self.pace / (1 + self.pace)
            mean = state.dual + share * (2 * image - state.prediction - state.dual)
            theta = state.theta + share * (1 - state.theta)
            return DataState(mean, image, channel.operator.gram(mean) - theta * self.back_projection, theta)
        prediction = channel.operator(image)
        step = self._per_case(self.pace) * self.rows
        dual = channel.fidelity.conjugate_prox(state.dual + step * (2 * prediction - state.prediction), step)
        return DataState(dual, prediction, channel.back_project(dual), state.theta)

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
        dual = state.dual
        if self.back_projection is not None:
            dual = channel.operator(dual) - self._per_case(state.theta) * channel.data
        if isinstance(channel.fidelity, Poisson):
            dual = dual.clamp(max=1 - torch.finfo(dual.dtype).eps)
        return self._sum(channel.fidelity.conjugate_terms(dual))

    def _per_case(self, value: Tensor) -> Tensor:
        """One value for each case, shaped to multiply the data."""
        return value.reshape(*self.channel.batch, *[1] * len(self.channel.operator.data_shape))

    def _sum(self, terms: Tensor) -> Tensor:
        return torch.where(self.seen, terms, 0).sum(last_axes(len(self.channel.operator.data_shape)))


def _preconditioner(channel: Channel, dtype: torch.dtype) -> tuple[Tensor, Tensor, Tensor]:
    """`rows`, `columns` and `seen`. A non-negative matrix gets Pock and Chambolle's sums; others need a norm."""
    operator, fidelity, device = channel.operator, channel.fidelity, channel.data.device
    ones = torch.ones(channel.shape, dtype=dtype.to_real(), device=device)
    rows, columns = ones.new_ones(()), ones.new_ones([1] * len(channel.shape))
    if isinstance(fidelity, Gaussian):
        density = operator.sample_weights()
        unit = rows if density is None else density.max()
        rows = rows if density is None else density / unit
        if fidelity.weights is not None:
            rows = rows * fidelity.weights
        elif not operator.nonnegative_entries and (bound := operator.norm_bound()) is not None:
            sampled = operator.sampled()
            seen = ones.new_ones((), dtype=torch.bool) if sampled is None else sampled.to(device)
            return rows, bound**2 / unit * columns, seen.expand(operator.data_shape)

    if operator.nonnegative_entries:
        sums = operator(ones)
        seen = sums > 0
        if isinstance(fidelity, Gaussian):
            return rows, operator.adjoint(rows * sums), seen
        # The floor spares lines that only graze the image a step that would overflow.
        return (
            safe_divide(seen, sums.clamp(min=1e-6 * sums.max())),
            operator.adjoint(seen.to(ones.dtype)),
            seen,
        )

    probe = spectrum.probe(channel.shape, dtype, device)
    seen = operator(probe) != 0
    if isinstance(fidelity, Poisson):
        rows, columns = (
            seen / _lifted(operator(ones).abs()),
            _lifted(operator.adjoint(seen.to(ones.dtype)).abs()),
        )
    root, fixed = columns.rsqrt(), rows.detach()
    norm = spectrum.largest_eigenvalue(lambda x: root * channel.back_project(fixed * operator(root * x)), probe)
    return rows, norm * columns, seen


def _lifted(sums: Tensor) -> Tensor:
    """Sums of a matrix whose entries may cancel, made safe to divide by."""
    return torch.where(sums.max() > 0, sums.clamp(min=0.01 * sums.max()), 1)
