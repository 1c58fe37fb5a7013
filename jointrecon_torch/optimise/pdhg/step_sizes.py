"""Every rule for PDHG's step sizes. They are diagonal, after Pock and Chambolle (ICCV 2011).

The data term has σ = pace · rows and the stiffness c = pace · columns, with Kᴴ diag(rows) K ≤ diag(columns). That is
PDHG's condition at any pace, which only trades the dual step against the primal one.

A regulariser has σ = 1 / (2 reach) for duals in the unit ball and 1/τ = load / reach + c. The load is the sum of its
weights over the differences that a pixel is part of, and the reach is the distance that u is expected to travel.
"""

from typing import NamedTuple

import torch
from torch import Tensor

from jointrecon_torch._core.tensors import last_axes, peak, safe_divide
from jointrecon_torch.model.channel import Channel
from jointrecon_torch.operators import spectrum

# Any pace converges. These were the quickest over PET and MRI slices and small random problems.
_COUNT_PACE = 0.07
_GAUSSIAN_PACE = 0.18
_COMPENSATED_PACE = 0.7

_DOMINANCE = 400.0
"""The more the data term outweighs TV, the less far its dual has to go, and the slower the pace; up to this ratio."""

_STEADY_PACE, _STEADY_DOMINANCE = 0.5, 25.0
"""Chosen with `benchmarks/steadiness.py`: slower paces let the total swing, and quicker ones resolve detail later."""

_RELAXATION = 1.9
"""Over-relaxation converges below 2, and nearly halves the number of steps."""


class Preconditioner(NamedTuple):
    """The data term's steps, apart from the pace."""

    rows: Tensor
    columns: Tensor
    base_pace: float
    by_curvature: bool
    """Whether `rows` are in units of H's curvature, so that the pace is a pure number."""
    dominance: float = _DOMINANCE

    def pace(self, alpha: Tensor, scale: Tensor, ndim: int) -> Tensor:
        """For the weight α and an image of the contrast `scale`. It falls as the data term outweighs TV."""
        typical = peak(self.columns, ndim)
        if self.by_curvature:
            return self.base_pace * (1 + alpha * scale * typical).clamp(max=self.dominance).rsqrt()
        return self.base_pace / scale * (alpha * typical).clamp(1e-3, self.dominance).rsqrt()


def weighted_steps(channel: Channel, dtype: torch.dtype) -> tuple[Preconditioner, Tensor]:
    """The steps for data of a fixed variance, and the entries that depend on the image.

    The rows are the fidelity's weights, times the operator's density compensation if it has one.
    """
    operator, weights = channel.operator, channel.fidelity.entry_weights
    one, density = channel.data.real.new_ones(()), operator.sample_weights()
    unit = one if density is None else peak(density, len(operator.data_shape))
    rows = one if density is None else density / unit
    pace = _GAUSSIAN_PACE if density is None else _COMPENSATED_PACE
    if weights is not None:
        rows = rows * weights
    elif not operator.nonnegative_entries and (bound := operator.norm_bound()) is not None:
        sampled = operator.sampled()
        seen = one.bool() if sampled is None else sampled.to(one.device)
        unit = unit.reshape(*unit.shape[: -len(operator.data_shape)], *[1] * len(channel.shape))
        columns = torch.as_tensor(bound, dtype=one.dtype, device=one.device) ** 2 / unit
        return Preconditioner(rows, columns, pace, True), seen.expand(*operator.batch, *operator.data_shape)
    sums, seen = _row_sums(channel, dtype)
    return Preconditioner(rows, _columns(channel, rows, sums, dtype), pace, True), seen


def count_steps(channel: Channel, dtype: torch.dtype) -> tuple[Preconditioner, Tensor]:
    """The same for counts, from the matrix alone: rows are 1 over its row sums, and columns its column sums."""
    operator = channel.operator
    sums, seen = _row_sums(channel, dtype)
    columns = operator.adjoint(seen.to(dtype.to_real()))
    if sums is not None:
        # The floor spares lines that only graze the image a step that would overflow.
        rows = safe_divide(seen, sums.clamp(min=1e-6 * sums.amax(last_axes(len(operator.data_shape)), keepdim=True)))
    else:
        rows = seen / _lifted(operator(torch.ones_like(columns)).abs(), len(operator.data_shape))
        columns = _lifted(columns.abs(), len(channel.shape))
        columns = columns * _norm_squared(channel, rows, columns, dtype)
    return Preconditioner(rows, columns, _COUNT_PACE, False), seen


def steady_steps(channel: Channel, expected: Tensor, dtype: torch.dtype) -> tuple[Preconditioner, Tensor]:
    """The same for counts f, from their noise. `expected` is 1 / m for the means m of a rough image.

    The dual of a bin has to reach 1 − f / m. With few counts that is far from 0, and `count_steps`, which do not
    know it, take hundreds of steps to get there while the empty bins push the image to 0. With the curvature f / m²
    as its step, each bin's dual closes the same share of its distance in a step, whatever the counts are.
    """
    sums, seen = _row_sums(channel, dtype)
    # An empty bin has no curvature, but needs some step to keep its mean from turning negative.
    rows = seen * expected * (channel.data * expected).clamp(min=0.1)
    return Preconditioner(rows, _columns(channel, rows, sums, dtype), _STEADY_PACE, True, _STEADY_DOMINANCE), seen


def _row_sums(channel: Channel, dtype: torch.dtype) -> tuple[Tensor | None, Tensor]:
    """K 1 if the matrix is non-negative, and the rows that are not 0."""
    if channel.operator.nonnegative_entries:
        sums = channel.operator(channel.data.real.new_ones(channel.shape))
        return sums, sums > 0
    return None, channel.operator(spectrum.probe(channel.shape, dtype, channel.data.device)) != 0


def _columns(channel: Channel, rows: Tensor, sums: Tensor | None, dtype: torch.dtype) -> Tensor:
    """A diagonal bound on Kᴴ diag(rows) K: its row sums for a non-negative matrix, and otherwise its norm."""
    if sums is not None:
        return channel.operator.adjoint(rows * sums)
    ones = rows.new_ones([1] * len(channel.shape))
    return _norm_squared(channel, rows, ones, dtype) * ones


def _norm_squared(channel: Channel, rows: Tensor, columns: Tensor, dtype: torch.dtype) -> Tensor:
    """Of √rows · K / √columns."""
    root, start = columns.rsqrt(), spectrum.probe(channel.shape, dtype, channel.data.device)
    return spectrum.largest_eigenvalue(lambda x: root * channel.back_project(rows * channel.operator(root * x)), start)


def _lifted(sums: Tensor, ndim: int) -> Tensor:
    """Sums of a matrix whose entries may cancel, made safe to divide by."""
    largest = peak(sums, ndim)
    return torch.where(largest > 0, sums.clamp(min=0.01 * largest), 1)


class RegulariserSteps(NamedTuple):
    """A regulariser's steps, on a flat grid. 1/τ = inertia + the data term's stiffness."""

    reach: Tensor
    sigma: Tensor
    tau: Tensor
    inertia: Tensor
    relaxation: float

    @classmethod
    def of(cls, reach: Tensor, load: Tensor, stiffness: Tensor, repetitions: int) -> "RegulariserSteps":
        """For a step that is repeated `repetitions` times between updates of the data term's dual."""
        stiffest = peak(stiffness, 1)
        # Where the data term limits the step anyway, a longer reach would only slow the duals down.
        reach = 1 / (1 / reach + 2 * safe_divide(stiffest.amin(1, keepdim=True), load.mean(-1, keepdim=True)))
        relaxation = 1.0 if repetitions == 1 else _RELAXATION
        # The second term keeps the relaxed step within the data term's limit, since y₁ is not relaxed.
        inertia = load / reach + (relaxation - 1) * stiffest
        return cls(reach, 0.5 / reach, 1 / (inertia + stiffness), inertia, relaxation)
