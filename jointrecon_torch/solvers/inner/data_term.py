"""One channel as a `DataTerm`: line 3 of Algorithm 1."""

from dataclasses import dataclass, replace
from typing import NamedTuple, Self

import torch
from torch import Tensor

from jointrecon_torch.model.channel import Channel
from jointrecon_torch.solvers.inner import step_sizes
from jointrecon_torch.solvers.plain import image_scale, plain_reconstruction
from jointrecon_torch.tensors import last_axes, safe_divide

_START_ITERATIONS = 4
"""Enough of MLEM or least squares to show the image's contrast, and too few to show its noise."""


class DataState(NamedTuple):
    """The dual variable, with the two products of the last step."""

    dual: Tensor
    """y₁. In a `GramTerm`, the image v with y₁ = K v − θ f."""
    prediction: Tensor
    """K u. In a `GramTerm`, u."""
    dual_image: Tensor
    """Kᴴ y₁."""
    theta: Tensor


@dataclass(frozen=True)
class ChannelTerm:
    """H(K u) for any operator and fidelity. `step_sizes` explains the steps and the pace."""

    channel: Channel
    scale: Tensor
    """The typical contrast of each case's image, `(*batch, 1, ...)`."""
    steps: step_sizes.Preconditioner
    seen: Tensor
    """The entries of the data that depend on the image."""
    alpha: Tensor
    pace: Tensor

    def paced(self, alpha: Tensor, state: DataState | None = None) -> Self:
        """With the pace for the weight `alpha`, `(*batch, 1, ...)`, in a solve that goes on from `state`."""
        return replace(self, alpha=alpha, pace=self.steps.pace(alpha, self.scale, len(self.channel.shape)))

    @property
    def stiffness(self) -> Tensor:
        return self.pace * self.steps.columns

    def begin(self, image: Tensor) -> DataState:
        prediction = self.channel.operator(image)
        return self.ascend(DataState(self._first_dual(prediction), prediction, image, 0 * self.pace), image)

    def _first_dual(self, prediction: Tensor) -> Tensor:
        return torch.zeros_like(prediction)

    def ascend(self, state: DataState, image: Tensor) -> DataState:
        channel = self.channel
        prediction = channel.operator(image)
        step = self._per_case(self.pace) * self.steps.rows
        dual = channel.fidelity.conjugate_prox(state.dual + step * (2 * prediction - state.prediction), step)
        return DataState(dual, prediction, channel.back_project(dual), state.theta)

    def moved(self, state: DataState, image: Tensor) -> DataState:
        """The same dual, for an image that something else than PDHG has changed."""
        return state._replace(prediction=self.channel.operator(image))

    def prediction(self, state: DataState) -> Tensor:
        """K u."""
        return state.prediction

    def dual(self, state: DataState) -> Tensor:
        """y₁."""
        return state.dual

    def misfit(self, state: DataState) -> Tensor:
        fidelity = self.channel.fidelity
        return self.total(fidelity.terms(fidelity.interior(self.prediction(state))))

    def conjugate(self, state: DataState) -> Tensor:
        fidelity = self.channel.fidelity
        return self.total(fidelity.conjugate_terms(fidelity.dual_interior(self.dual(state))))

    def total(self, terms: Tensor) -> Tensor:
        """Each case's sum over the entries that are seen."""
        return torch.where(self.seen, terms, 0).sum(last_axes(len(self.channel.operator.data_shape)))

    def _per_case(self, value: Tensor) -> Tensor:
        """One value for each case, shaped to multiply the data."""
        return value.reshape(*self.channel.batch, *[1] * len(self.channel.operator.data_shape))


@dataclass(frozen=True)
class SteadyTerm(ChannelTerm):
    """Counts with `steady_steps`. The dual starts at 1 − f / m, where the starting image would have it end."""

    ratio: Tensor
    """f / m for the starting image."""

    def paced(self, alpha: Tensor, state: DataState | None = None) -> Self:
        """The curvature f / m² goes with (1 − y₁)². Few counts give a far smoother image than the starting one, with
        smaller m where they fell, so the steps grow with that square, averaged over the counts.
        """
        if state is None:
            return super().paced(alpha)
        now, then = (self.total(self.channel.data * ratio) for ratio in (1 - state.dual, self.ratio))
        growth = safe_divide(now, then).clamp(min=1).square().reshape(self.scale.shape)
        pace = growth * self.steps.pace(growth * alpha, self.scale, len(self.channel.shape))
        return replace(self, alpha=alpha, pace=pace)

    def _first_dual(self, prediction: Tensor) -> Tensor:
        return self.seen * (1 - self.ratio)


@dataclass(frozen=True)
class GramTerm(ChannelTerm):
    """Plain least squares with one σ. Then y₁ = K v − θ f for an image v, and a step needs only KᴴK."""

    back_projection: Tensor
    """Kᴴ f."""

    def begin(self, image: Tensor) -> DataState:
        return self.ascend(DataState(torch.zeros_like(image), image, image, 0 * self.pace), image)

    def ascend(self, state: DataState, image: Tensor) -> DataState:
        share = self.pace / (1 + self.pace)
        mean = state.dual + share * (2 * image - state.prediction - state.dual)
        theta = state.theta + share * (1 - state.theta)
        return DataState(mean, image, self.channel.operator.gram(mean) - theta * self.back_projection, theta)

    def moved(self, state: DataState, image: Tensor) -> DataState:
        return state._replace(prediction=image)

    def prediction(self, state: DataState) -> Tensor:
        return self.channel.operator(state.prediction)

    def dual(self, state: DataState) -> Tensor:
        return self.channel.operator(state.dual) - self._per_case(state.theta) * self.channel.data


def data_term(channel: Channel, steady: bool | None = False) -> tuple[ChannelTerm, Tensor]:
    """The form of the data term that suits a channel, and a rough image to start from."""
    # With a density compensation, one iteration is already the gridding reconstruction.
    start = plain_reconstruction(channel, _START_ITERATIONS if channel.operator.sample_weights() is None else 1)
    scale = image_scale(start, len(channel.shape))
    unit = torch.ones_like(scale)
    if not channel.fidelity.counted:
        steps, seen = step_sizes.weighted_steps(channel, start.dtype)
        if channel.fidelity.is_least_squares and steps.rows.ndim == 0:
            return GramTerm(channel, scale, steps, seen, unit, unit, channel.back_project(channel.data)), start
    elif steady:
        expected = channel.fidelity.curvature(lambda: channel.operator(start), len(channel.operator.data_shape))
        steps, seen = step_sizes.steady_steps(channel, expected, start.dtype)
        return SteadyTerm(channel, scale, steps, seen, unit, unit, channel.data * expected), start
    else:
        steps, seen = step_sizes.count_steps(channel, start.dtype)
    return ChannelTerm(channel, scale, steps, seen, unit, unit), start
