"""The layout and units of k-space trajectories."""

import math

import numpy as np
import torch
from torch import Tensor

from jointrecon_torch._core.tensors import Shape, check_finite, precision_of, to_tensor


def _edges(shape: Shape) -> dict[str, float | np.ndarray]:
    return {"radians": math.pi, "cycles_per_voxel": 0.5, "cycles_per_fov": np.array(shape) / 2}


def plausible_units(extent: np.ndarray, shape: Shape) -> list[str]:
    """Those in which a trajectory that reaches this far along each axis would fill k-space, the best first."""
    reach = {name: float((extent / edge).max()) for name, edge in _edges(shape).items()}
    # Measured trajectories overshoot a little. Cycles taken for radians reach only 1/2π of the way.
    return sorted((name for name in reach if 0.2 <= reach[name] <= 1.1), key=lambda name: abs(1 - reach[name]))


def to_radians(trajectory: Tensor, shape: Shape, units: str) -> Tensor:
    """Check a trajectory, and convert it to radians per voxel."""
    points, factors = checked_trajectory(trajectory, shape, units)
    return points * points.new_tensor(factors)


def checked_trajectory(trajectory: Tensor, shape: Shape, units: str) -> tuple[Tensor, tuple[float, ...]]:
    """Check a trajectory's layout and units. Returns it, and for each axis the factor that gives radians per voxel."""
    edges = _edges(shape)
    if units not in edges:
        raise ValueError(f"units must be one of {', '.join(map(repr, edges))}, not {units!r}.")
    points = to_tensor(trajectory, "trajectory")
    if points.is_complex():
        raise TypeError("The trajectory is complex. Stack its two parts on a last axis, in the image's order.")
    if points.ndim < 2 or points.shape[-1] != len(shape) or not points.numel():
        raise ValueError(
            f"The trajectory must have the shape (..., {len(shape)}), not {tuple(points.shape)}: one column "
            "for each axis of the image. If it is transposed, move the coordinates to the last axis."
        )
    check_finite(points, "trajectory")
    points = points.to(torch.promote_types(precision_of(points) or torch.get_default_dtype(), torch.float32))

    extent = np.array(points.abs().reshape(-1, len(shape)).amax(0).tolist())
    if units not in (plausible := plausible_units(extent, shape)):
        cure = f"It would fit units={plausible[0]!r}." if plausible else "Check its scale, axis order and shape."
        raise ValueError(
            f"With units={units!r} the trajectory reaches {(extent / edges[units]).max():.3g} times the edge of "
            f"k-space for the shape {shape}. {cure}"
        )
    return points, tuple(np.broadcast_to(math.pi / np.asarray(edges[units]), len(shape)).tolist())
