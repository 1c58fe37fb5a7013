"""Rigid motion of a head, by SciPy's interpolation and so independent of the operators that undo it."""

from collections.abc import Sequence

import numpy as np
import torch
from torch import Tensor

Motion = float | Sequence[float]


def moved_image(image: Tensor, voxel_size: Sequence[float], rotation: Motion, shift: Motion) -> Tensor:
    """The image turned about the grid's centre and then shifted, as `LifelikePhantom.moved` describes."""
    from scipy import ndimage

    angles = _numbers(rotation, 1 if image.ndim == 2 else 3, "rotation", "in degrees")
    offset = _numbers(shift, image.ndim, "shift", "in mm")
    if not angles.any() and not offset.any():
        return image
    # Each new voxel looks up where it came from: x = Rᵀ (x′ − shift), here in voxel indices.
    sizes, centre = np.array(voxel_size), (np.array(image.shape) - 1) / 2
    matrix = _rotation_matrix(np.radians(angles)).T * sizes / sizes[:, None]
    start = centre - matrix @ (centre + offset / sizes)
    # On the fine grid, linear interpolation blurs far less than the scanner. A head goes on beyond a slab's ends.
    return torch.from_numpy(ndimage.affine_transform(image.numpy(), matrix, start, order=1, mode="nearest"))


def _rotation_matrix(angles: np.ndarray) -> np.ndarray:
    planes = [(0, 1)] if len(angles) == 1 else [(1, 2), (2, 0), (0, 1)]
    total = np.eye(max(2, len(angles)))
    for angle, plane in zip(angles, planes, strict=True):
        turn = np.eye(len(total))
        turn[np.ix_(plane, plane)] = [[np.cos(angle), -np.sin(angle)], [np.sin(angle), np.cos(angle)]]
        total = turn @ total
    return total


def _numbers(value: Motion, count: int, name: str, unit: str) -> np.ndarray:
    numbers = np.atleast_1d(np.asarray(value, dtype=float))
    if numbers.shape == (1,) and numbers[0] == 0:
        return np.zeros(count)
    if numbers.shape != (count,) or not np.isfinite(numbers).all():
        wanted = "one finite number" if count == 1 else f"{count} finite numbers, one for each axis,"
        raise ValueError(f"On this grid {name} must be {wanted} {unit}, not {value}.")
    return numbers
