"""Data terms H: how far a prediction K u is from the measurement. Each is a sum over the data's entries."""

from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor

from jointrecon_torch.tensors import (
    check_broadcasts,
    check_finite,
    check_nonnegative,
    safe_divide,
    squared_magnitude,
    to_tensor,
)

Array = Tensor | np.ndarray


def _beside(value: Array | float, data: Tensor, name: str) -> Tensor:
    """Check a tensor that accompanies the data, and put it on their device."""
    tensor = to_tensor(value, name).to(data.device)
    check_nonnegative(tensor, name)
    check_broadcasts(tensor, data.shape, name)
    return tensor


@dataclass(init=False, repr=False, eq=False)
class Poisson:
    """The Kullback-Leibler divergence Σ m − f + f log(f / m) of counts f from the means m = K u + background.

    `background` holds the expected randoms and scatter, in counts: one number or an array.
    """

    data: Tensor
    background: Tensor

    def __init__(self, counts: Array, background: Array | float = 0.0) -> None:
        self.data = to_tensor(counts, "counts")
        check_finite(self.data, "counts")
        if self.data.is_complex():
            raise ValueError("counts are complex. Use a Gaussian fidelity for k-space.")
        if negative := int((self.data < 0).sum()):
            raise ValueError(
                f"counts: {negative} of the values are negative, so they are already corrected. Give the "
                "raw counts with a background, or use a weighted Gaussian fidelity, with weights of 1 / variance."
            )
        self.background = _beside(background, self.data, "background")

    def __call__(self, prediction: Tensor) -> Tensor:
        """H(prediction), summed over all entries."""
        return self.terms(prediction).sum()

    def terms(self, prediction: Tensor) -> Tensor:
        """Each entry's share of H. It is infinite where counts meet a mean of 0."""
        mean = (prediction + self.background).clamp(min=0)
        counted = self.data > 0
        ratio = torch.where(counted, self.data, 1) / torch.where(counted, mean, 1)
        return mean - self.data + self.data * ratio.log()

    @property
    def signal(self) -> Tensor:
        """The data that K u should explain: the counts less the background."""
        return self.data - self.background

    def conjugate_terms(self, dual: Tensor) -> Tensor:
        """Each entry's share of H*(y) = Σ −b y − f log(1 − y), for y ≤ 1."""
        return -self.background * dual - torch.xlogy(self.data, 1 - dual)

    def conjugate_prox(self, dual: Tensor, step: Tensor) -> Tensor:
        """The prox of step · H*: 1 − t, for the positive root of t² − (1 − y − step · b) t = step · f."""
        half = (1 - dual - step * self.background) / 2
        product = step * self.data
        # The larger root in magnitude has no cancellation. The floor keeps its derivative finite at 0.
        large = half.abs() + (half.square() + product + torch.finfo(half.dtype).eps ** 2).sqrt()
        return 1 - torch.where(half > 0, large, product / large)


@dataclass(init=False, repr=False, eq=False)
class Gaussian:
    """Half the squared distance ½ Σ w |K u − f|² from real or complex data f.

    `weights` w ≥ 0 are inverse variances, up to one factor; by default 1. An entry of weight 0 is ignored.
    """

    data: Tensor
    weights: Tensor | None

    def __init__(self, data: Array, weights: Array | float | None = None) -> None:
        self.data = to_tensor(data, "data")
        check_finite(self.data, "data")
        self.weights = None if weights is None else _beside(weights, self.data, "weights")

    def __call__(self, prediction: Tensor) -> Tensor:
        """H(prediction), summed over all entries."""
        return self.terms(prediction).sum()

    def terms(self, prediction: Tensor) -> Tensor:
        """Each entry's share of H."""
        half = squared_magnitude(prediction - self.data) / 2
        return half if self.weights is None else self.weights * half

    @property
    def signal(self) -> Tensor:
        """The data that K u should explain."""
        return self.data

    def conjugate_terms(self, dual: Tensor) -> Tensor:
        """Each entry's share of H*(y) = Σ |y|² / 2w + Re(ȳ f)."""
        half = squared_magnitude(dual) / 2
        return (half if self.weights is None else safe_divide(half, self.weights)) + (dual.conj() * self.data).real

    def conjugate_prox(self, dual: Tensor, step: Tensor) -> Tensor:
        """The prox of step · H*."""
        shrink = 1 / (1 + step) if self.weights is None else safe_divide(self.weights, self.weights + step)
        return (dual - step * self.data) * shrink


Fidelity = Poisson | Gaussian
