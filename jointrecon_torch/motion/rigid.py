"""A rigid motion as numbers."""

import math
from collections.abc import Sequence
from typing import NamedTuple

import torch
from torch import Tensor

from jointrecon_torch.operators.interpolation import interpolate, positions
from jointrecon_torch.operators.rigid import inverse_motion, rotation_matrix


class Motion(NamedTuple):
    """One case's arguments of `Rigid`, in double precision."""

    shift: Tensor
    """`(ndim,)`, in mm."""
    angles: Tensor
    """`(1,)` in 2D and `(3,)` in 3D, in degrees."""

    @classmethod
    def none(cls, like: Tensor) -> "Motion":
        return cls(*(like.new_zeros(count, dtype=torch.float64) for count in (like.ndim, 2 * like.ndim - 3)))

    def numbers(self) -> Tensor:
        return torch.cat(self)

    def with_numbers(self, numbers: Tensor) -> "Motion":
        return Motion(*numbers.to(self.shift).split([len(part) for part in self]))

    def inverse(self) -> "Motion":
        return Motion(*inverse_motion(*self))

    def applied(self, image: Tensor, spacing: Sequence[float]) -> Tensor:
        """What `Rigid` gives, with a gradient for the motion."""
        return interpolate(image, self._sources(image, spacing), "border")

    def covered(self, like: Tensor, spacing: Sequence[float], margin: float) -> Tensor:
        """1 where `applied` takes its value from at least `margin` voxels within the outermost ones, and else 0."""
        sizes = like.new_tensor(like.shape[::-1])
        within = (self._sources(like, spacing).abs() <= 1 - (2 * margin + 1) / sizes) | (sizes < 8 * margin)
        return within.all(-1).to(like.dtype)

    def _sources(self, like: Tensor, spacing: Sequence[float]) -> Tensor:
        back = rotation_matrix(self.angles).mT
        return positions(like.shape, spacing, back, -back @ self.shift, like)

    def undone(self, image: Tensor, spacing: Sequence[float]) -> Tensor:
        """The same for the inverse motion."""
        points = positions(image.shape, spacing, rotation_matrix(self.angles), self.shift, image)
        return interpolate(image, points, "border")

    def distance(self, inside: Tensor, spacing: Sequence[float]) -> float:
        """The mean length in mm by which the voxels `inside` move."""
        points = (inside.nonzero() - (self.shift.new_tensor(inside.shape) - 1) / 2) * self.shift.new_tensor(spacing)
        moved = points @ rotation_matrix(self.angles).mT + self.shift
        return float((moved - points).norm(dim=-1).mean()) if len(points) else math.nan
