"""Penalised reconstruction of one case: min over u ≥ 0 of H(K u) + ½ strength · tᵀL t, for t = log(u + offset).

Uptake varies within a tissue by some percent of its level, so the penalty is on the logarithm.
"""

import functools
import math
from collections.abc import Callable
from dataclasses import dataclass

import torch
from torch import Tensor

from jointrecon_torch._core.tensors import safe_divide, squared_magnitude, typical_level
from jointrecon_torch.model.channel import Channel
from jointrecon_torch.model.fidelities import Fidelity
from jointrecon_torch.model.noise import Noise
from jointrecon_torch.operators.base import Subset
from jointrecon_torch.optimise import lbfgs
from jointrecon_torch.optimise.plain import quick_subsets
from jointrecon_torch.regularisers.graph import Laplacian

Slope = Callable[[Tensor], tuple[float, Tensor]]
"""Gives a misfit at an image, and its derivative by the image."""

_OFFSET = 0.2
"""In units of the typical level. Below it, differences count absolutely, or the air would rule the penalty."""

_LEAST_START = 0.01
"""In the same units. The unknown is √u, which could not leave 0."""

_TINY = 1e-6
"""In the same units. It is added to the image, since a mean of 0 would make counts impossible."""

_NEWTON_STEPS = 3

_NEGATIVE = 0.05
"""The share of an image's mass that may be negative, as noise in the air of a filtered back-projection is."""


_MERGED, _FEWEST_PARTS = 4, 3
"""A sample is four of OSEM's subsets, or about 50 views, which resolve a head. Half of the data would save little."""

_ROUND = 14
"""The most evaluations on a sample before all data correct it."""


@dataclass(frozen=True)
class Evidence:
    """Some data of one case. The sum of H's terms times `weights` is their negative log-likelihood."""

    channel: Channel
    weights: Tensor
    """1 / φ, and 0 for the entries that do not depend on the image."""
    level: float
    """The image's typical value."""
    share: float = 1.0
    """A factor on the weights, so that parts of the data need no copy of them."""

    @classmethod
    def of(cls, noise: Noise, rough: Tensor) -> "Evidence":
        """All data of `noise.channel`, whose image is about `rough`."""
        return cls(noise.channel, noise.weights, float(typical_level(rough)))

    def misfit(self, image: Tensor) -> tuple[float, Tensor]:
        """The negative log-likelihood, and its derivative by the prediction."""
        values, total = self.channel.operator(image + _TINY * self.level), 0.0
        for piece, fidelity, weights in self._pieces:
            prediction, weights = piece.of(values), self.share * weights
            total += float((weights * fidelity.terms(fidelity.interior(prediction))).sum(dtype=torch.float64))
            prediction.copy_((weights * fidelity.derivative(prediction)).nan_to_num_())
        return total, values

    @functools.cached_property
    def _pieces(self) -> list[tuple[Subset, Fidelity, Tensor]]:
        return [(piece, fidelity, piece.of(self.weights)) for piece, fidelity in self.channel.pieces()]

    def slope(self, image: Tensor) -> tuple[float, Tensor]:
        """The negative log-likelihood, and its derivative by the image."""
        misfit, derivative = self.misfit(image)
        return misfit, self.channel.back_project(derivative)

    def slope_near(self, anchor: Tensor) -> Slope:
        """A cheaper `slope` for a whole scanner, which is exact at the `anchor`.

        A sample of the data gives the curvature, and a linear term makes up for the rest, as in SVRG (Johnson and
        Zhang, 2013). So the noise is that of all counts, and a minimiser stays one.
        """
        if (sample := self.sample) is None:
            return self.slope
        (whole, true_slope), (part, own_slope) = self.slope(anchor), sample.slope(anchor)
        correction = true_slope - own_slope

        def corrected(image: Tensor) -> tuple[float, Tensor]:
            misfit, slope = (part, own_slope) if image is anchor else sample.slope(image)
            linear = float((correction * (image - anchor)).sum(dtype=torch.float64))
            return whole + misfit - part + linear, slope + correction

        return corrected

    @functools.cached_property
    def sample(self) -> "Evidence | None":
        """Some of a whole scanner's data, weighted to stand for all."""
        count = quick_subsets(self.channel) // _MERGED if self.channel.fidelity.counted else 1
        if count < _FEWEST_PARTS:
            return None
        subset = self.channel.operator.subsets(count)[0]
        return Evidence(self.channel.restricted_to(subset), subset.of(self.weights), self.level, count * self.share)

    def force(self, image: Tensor) -> Tensor:
        """Where the data want more in the image, and how strongly."""
        return -self.slope(image)[1]

    def information(self, image: Tensor) -> Tensor:
        """The expected second derivative of the misfit by each entry of the prediction."""
        operator = self.channel.operator
        curvature = self.channel.fidelity.curvature(lambda: operator(image), len(operator.data_shape))
        return (self.weights * curvature).mul_(self.share)

    def rescaled(self, image: Tensor) -> Tensor:
        """The multiple of the image that fits best. With few counts, the penalty takes some of their total."""
        ndim = len(self.channel.operator.data_shape)
        prediction, factor = self.channel.operator(image + _TINY * self.level), 1.0
        for _ in range(_NEWTON_STEPS):
            slope = bend = prediction.real.new_zeros(())
            for piece, fidelity, weights in self._pieces:
                scaled = factor * piece.of(prediction)
                slope = slope + (weights * fidelity.derivative(scaled) * scaled.conj()).real.nan_to_num().sum()
                bend = bend + (weights * fidelity.curvature(scaled.clone, ndim) * squared_magnitude(scaled)).sum()
            factor *= 1 - float(safe_divide(slope, bend).clamp(-0.5, 0.5))
        return factor * image

    def penalty(self, laplacian: Laplacian, strength: float, image: Tensor) -> tuple[float, Tensor]:
        """The penalty, and its derivative by the image."""
        lifted = image + _OFFSET * self.level
        logarithm = (lifted / self.level).log()
        pull = strength * laplacian(logarithm)
        return float((pull * logarithm).sum(dtype=torch.float64)) / 2, pull / lifted

    def root_of(self, image: Tensor) -> Tensor:
        """The unknown √(u / level). It keeps u ≥ 0, and scales the steps as MLEM does."""
        return (image / self.level).clamp(min=_LEAST_START).sqrt()

    def fit(self, laplacian: Laplacian, strength: float, start: Tensor, evaluations: int) -> Tensor:
        """Go towards the minimiser, by L-BFGS."""

        def descended(slope: Slope, image: Tensor, steps: int) -> Tensor:
            def objective(root: Tensor) -> tuple[float, Tensor]:
                image = self.level * root.square()
                (misfit, push), (roughness, pull) = slope(image), self.penalty(laplacian, strength, image)
                return misfit + roughness, (push + pull) * (2 * self.level * root)

            return self.level * lbfgs.minimise(objective, self.root_of(image), steps).square()

        if self.sample is None:
            return descended(self.slope, start, evaluations)
        rounds, image, least = math.ceil(evaluations / _ROUND), start, math.inf
        for _ in range(rounds):
            slope = self.slope_near(image)
            if not (value := slope(image)[0] + self.penalty(laplacian, strength, image)[0]) < least:
                return descended(self.slope, start, evaluations)  # The sample has misled.
            start, least = image, value
            image = descended(slope, image, math.ceil(evaluations / rounds) + 1)
        return image


def can_pool(channel: Channel) -> bool:
    """Whether the image is ≥ 0: by its constraint, or because its data are and the operator only spreads them."""
    if channel.nonnegative:
        return True
    if channel.data.is_complex() or not channel.operator.nonnegative_entries:
        return False
    data = channel.data.detach()
    return bool(-data.clamp(max=0).sum() <= _NEGATIVE * data.abs().sum())
