"""Line 3 of Algorithm 1 on one subset of the data at a time: stochastic PDHG (Chambolle et al., 2018).

With n subsets, a step on subset i is

    yᵢ ← prox(yᵢ + σ Kᵢ u),     Δ = Kᵢᴴ (the change of yᵢ),     z ← z + Δ,     and u goes on with z + n Δ for Kᴴy₁.

u takes as long a step as it would after a whole projection, at an n-th of the cost. Unlike OSEM this keeps what the
other subsets last said, and so it converges to the same image as without subsets.
"""

import functools
import random
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple, Self

import torch
from torch import Tensor

from jointrecon_torch._core.tensors import safe_divide
from jointrecon_torch.model.channel import Channel
from jointrecon_torch.operators.base import Subset
from jointrecon_torch.optimise.pdhg import step_sizes
from jointrecon_torch.optimise.pdhg.data_term import START_ITERATIONS, Term
from jointrecon_torch.optimise.plain import image_scale, osem, plain_reconstruction


class SubsetState(NamedTuple):
    """The dual variable of each subset. Figures are `(*batch,)`, as of each subset's last step."""

    dual: tuple[Tensor, ...]
    image: Tensor
    whole: Tensor
    """z = Kᴴy₁."""
    dual_image: Tensor
    """z + n Δ."""
    misfits: tuple[Tensor, ...]
    conjugates: tuple[Tensor, ...]
    steps: int


class Part(NamedTuple):
    """One subset's data, with its dual steps before the pace."""

    channel: Channel
    rows: Tensor
    seen: Tensor
    dual: Tensor
    """To start from."""


@dataclass(frozen=True)
class SubsetTerm(Term):
    """H(K u) as a sum over `parts`. Counts take steady steps."""

    parts: tuple[Part, ...]

    @classmethod
    def of(cls, channel: Channel, subsets: Sequence[Subset]) -> tuple["SubsetTerm", Tensor]:
        """The term, and a rough image to start from."""
        channels, ndim = [channel.restricted_to(subset) for subset in subsets], len(channel.operator.data_shape)
        if channel.fidelity.counted:
            start = osem([channels[k::START_ITERATIONS] for k in range(min(START_ITERATIONS, len(channels)))], 1)
        else:
            start = plain_reconstruction(channel, START_ITERATIONS)
        parts, columns = [], start.real.new_zeros(())
        for own in channels:
            if own.fidelity.counted:
                expected = own.fidelity.inverse_mean(functools.partial(own.operator, start), ndim)
                steps, seen = step_sizes.steady_steps(own, expected, start.dtype)
                dual = seen * (own.fidelity.limit - own.data * expected)
            else:
                steps, seen = step_sizes.weighted_steps(own, start.dtype)
                dual = torch.zeros_like(own.data)
            parts.append(Part(own, steps.rows, seen, dual))
            columns = columns.maximum(len(channels) * steps.columns)
        seen = parts[0].seen.new_zeros(*parts[0].seen.shape[:-ndim], *channel.operator.data_shape)
        for subset, part in zip(subsets, parts, strict=True):
            seen[subset.place] = part.seen
        scale = image_scale(start, len(channel.shape))
        unit = torch.ones_like(scale)
        return cls(channel, scale, steps._replace(rows=unit, columns=columns), seen, unit, unit, tuple(parts)), start

    def paced(self, alpha: Tensor, state: SubsetState | None = None) -> Self:
        """For counts as `SteadyTerm.paced`, judged by the first subset."""
        if state is None or not self.channel.fidelity.counted:
            return super().paced(alpha)
        first = self.parts[0]
        counts, limit = first.channel.data, first.channel.fidelity.limit
        now, then = (self._total(first, counts * (limit - dual)) for dual in (state.dual[0], first.dual))
        return self._grown(alpha, safe_divide(now, then).clamp(min=1).square().reshape(self.scale.shape))

    def begin(self, image: Tensor) -> SubsetState:
        whole = torch.zeros_like(image)
        for part in self.parts:
            whole = whole + part.channel.back_project(part.dual)
        # A subset that has not had its turn counts like the first.
        state = SubsetState(tuple(part.dual for part in self.parts), image, whole, whole, (), (), 0)
        return self.ascend(state, image)

    def ascend(self, state: SubsetState, image: Tensor) -> SubsetState:
        count = len(self.parts)
        # Each pass has its own order. A fixed one can resonate.
        index = random.Random(state.steps // count).sample(range(count), count)[state.steps % count]
        part, old = self.parts[index], state.dual[index]
        fidelity, prediction, step = (
            part.channel.fidelity,
            part.channel.operator(image),
            self._per_case(self.pace) * part.rows,
        )
        new = fidelity.conjugate_prox(old + step * prediction, step)
        change = part.channel.back_project(new - old)
        with torch.no_grad():
            misfit = self._total(part, fidelity.terms(fidelity.interior(prediction)))
            conjugate = self._total(part, fidelity.conjugate_terms(fidelity.dual_interior(new)))

        def put(values: tuple[Tensor, ...], value: Tensor) -> tuple[Tensor, ...]:
            return (*values[:index], value, *values[index + 1 :]) if values else (value,) * count

        whole, figures = state.whole + change, (put(state.misfits, misfit), put(state.conjugates, conjugate))
        return SubsetState(put(state.dual, new), image, whole, whole + count * change, *figures, state.steps + 1)

    def moved(self, state: SubsetState, image: Tensor) -> SubsetState:
        return state._replace(image=image)

    def prediction(self, state: SubsetState) -> Tensor:
        return self.channel.operator(state.image)

    def misfit(self, state: SubsetState) -> Tensor:
        return torch.stack(state.misfits).sum(0)

    def conjugate(self, state: SubsetState) -> Tensor:
        return torch.stack(state.conjugates).sum(0)

    def _total(self, part: Part, terms: Tensor) -> Tensor:
        return replace(self, seen=part.seen).total(terms)
