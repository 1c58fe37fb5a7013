"""A standard deviation over samples that need not be kept."""

from typing import Any

from torch import Tensor


class Spread:
    """By Welford's sums."""

    def __init__(self) -> None:
        self.count = 0
        self._mean: Any = 0.0
        self._squares: Any = 0.0

    def add(self, sample: Tensor) -> None:
        self.count, step = self.count + 1, sample - self._mean
        self._mean = self._mean + step / self.count
        self._squares = self._squares + step * (sample - self._mean)

    @property
    def deviation(self) -> Tensor:
        """Of two samples or more."""
        return (self._squares / (self.count - 1)).sqrt()
