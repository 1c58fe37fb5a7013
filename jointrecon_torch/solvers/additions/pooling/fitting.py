"""Penalised reconstruction of one case: min over u ≥ 0 of H(K u) + ½ strength · tᵀL t, for t = log(u + offset).

Uptake varies within a tissue by some percent of its level, so the penalty is on the logarithm.
"""

import functools
import math
from collections.abc import Callable
from dataclasses import dataclass

import torch
from torch import Tensor

from jointrecon_torch.model.channel import Channel
from jointrecon_torch.model.fidelities import Fidelity
from jointrecon_torch.operators.base import Subset
from jointrecon_torch.solvers.automatic.noise import Noise
from jointrecon_torch.solvers.engine import lbfgs
from jointrecon_torch.tensors import safe_divide, squared_magnitude, typical_level
from jointrecon_torch.trees import map_tensors

Laplacian = Callable[[Tensor], Tensor]

_OFFSET = 0.2
"""In units of the typical level. Below it, differences count absolutely, or the air would rule the penalty."""

_LEAST_START = 0.01
"""In the same units. The unknown is √u, which could not leave 0."""

_TINY = 1e-6
"""In the same units. It is added to the image, since a mean of 0 would make counts impossible."""

_NEWTON_STEPS = 3

_PIECE = 2**17
"""Entries of the data."""


@dataclass(frozen=True)
class Evidence:
    """Some data of one case. The sum of H's terms times `weights` is their negative log-likelihood."""

    channel: Channel
    weights: Tensor
    """1 / φ, and 0 for the entries that do not depend on the image."""
    level: float
    """The image's typical value."""

    @classmethod
    def of(cls, noise: Noise, rough: Tensor) -> "Evidence":
        """All data of `noise.channel`, whose image is about `rough`."""
        weights = noise.seen / noise.effective_dispersion
        if (correlation := noise.correlations[0]) is not None:
            weights = weights / correlation.profile(noise.channel.data)
        return cls(noise.channel, weights, float(typical_level(rough)))

    def misfit(self, image: Tensor) -> tuple[float, Tensor]:
        """The negative log-likelihood, and its derivative by the prediction."""
        values, total = self.channel.operator(image + _TINY * self.level), 0.0
        for piece, fidelity, weights in self._pieces:
            prediction = piece.of(values)
            total += float((weights * fidelity.terms(fidelity.interior(prediction))).sum(dtype=torch.float64))
            prediction.copy_((weights * fidelity.derivative(prediction)).nan_to_num_())
        return total, values

    @functools.cached_property
    def _pieces(self) -> list[tuple[Subset, Fidelity, Tensor]]:
        """A whole scanner's sinogram goes piece by piece, which keeps the sums over it in the cache."""
        channel, shape = self.channel, self.channel.operator.data_shape
        axis = shape.index(max(shape[:-1] or shape))
        step = max(_PIECE * shape[axis] // math.prod(shape), 1) if channel.operator.default_subsets > 1 else shape[axis]
        pieces = [Subset(channel.operator, axis - len(shape), slice(k, k + step)) for k in range(0, shape[axis], step)]
        return [(piece, map_tensors(piece.of, channel.fidelity), piece.of(self.weights)) for piece in pieces]

    def force(self, image: Tensor) -> Tensor:
        """Where the data want more in the image, and how strongly."""
        return -self.channel.back_project(self.misfit(image)[1])

    def information(self, image: Tensor) -> Tensor:
        """The expected second derivative of the misfit by each entry of the prediction."""
        operator = self.channel.operator
        return self.weights * self.channel.fidelity.curvature(lambda: operator(image), len(operator.data_shape))

    def rescaled(self, image: Tensor) -> Tensor:
        """The multiple of the image that fits best. With few counts, the penalty takes some of their total."""
        fidelity, ndim = self.channel.fidelity, len(self.channel.operator.data_shape)
        prediction, factor = self.channel.operator(image + _TINY * self.level), 1.0
        for _ in range(_NEWTON_STEPS):
            scaled = factor * prediction
            slope = (self.weights * fidelity.derivative(scaled) * scaled.conj()).real.nan_to_num().sum()
            bend = (self.weights * fidelity.curvature(scaled.clone, ndim) * squared_magnitude(scaled)).sum()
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

        def objective(root: Tensor) -> tuple[float, Tensor]:
            image = self.level * root.square()
            (misfit, slopes), (roughness, pull) = self.misfit(image), self.penalty(laplacian, strength, image)
            return misfit + roughness, (self.channel.back_project(slopes) + pull) * (2 * self.level * root)

        return self.level * lbfgs.minimise(objective, self.root_of(start), evaluations).square()
