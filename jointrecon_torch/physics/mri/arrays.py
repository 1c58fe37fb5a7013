"""Plain arrays of k-space, sensitivities and trajectories, in the layout of `KSpace`.

Each axis of such an array has a role: "coil", "slice", "part" for real and imaginary parts, one of `SPACE`, or one of
BART's other names. `name` is the file's, for messages.
"""

import math

import numpy as np
import torch

from jointrecon_torch.data.contents import Image, KSpace
from jointrecon_torch.operators.mri.appearance import displaced_peak, energies, is_centred

SPACE = (None, "x", "y", "z")
"""The roles of an axis that may be one of the image."""


def arranged(array: np.ndarray, roles: list[str | None], name: str) -> np.ndarray:
    """(coils, ..., slices), without other axes of size 1. There is one coil and one slice if `roles` name none."""
    roles = list(roles)
    if "part" in roles:
        if array.shape[axis := roles.index("part")] != 2 or np.iscomplexobj(array):
            raise ValueError(
                f"complex_axis needs real numbers and an axis of size 2, but {name} is {array.dtype} {array.shape}."
            )
        array = array.take(0, axis) + np.complex64(1j) * array.take(1, axis)
        del roles[axis]
    for role, size in zip(roles, array.shape, strict=True):
        if role not in (*SPACE, "coil", "slice") and size > 1:
            raise ValueError(
                f"{name} has {size} entries along BART's {role} axis. Choose one: select = {{ {role} = 0 }}."
            )
    for role in ("coil", "slice"):
        if role not in roles:
            array, roles = array[..., None], [*roles, role]
    array = np.moveaxis(array, (roles.index("coil"), roles.index("slice")), (0, -1))
    return np.ascontiguousarray(array).reshape(len(array), *(n for n in array.shape[1:-1] if n > 1), array.shape[-1])


def with_coils(contents: Image, roles: list[str | None]) -> list[str | None]:
    """For an array that has to have coils. They are its first free axis, unless BART's layout says that it has one."""
    single = contents.axes is not None and (contents.array.ndim < 3 or "slice" in contents.axes)
    if "coil" in roles or single or not (free := [i for i, role in enumerate(roles) if role in SPACE]):
        return roles
    return [*roles[: free[0]], "coil", *roles[free[0] + 1 :]]


def doubtful_axis(array: np.ndarray, roles: list[str | None]) -> int | None:
    """Of three axes that would make a volume, the one that does not look like k-space."""
    spatial = [axis for axis, role in enumerate(roles) if role in SPACE and array.shape[axis] > 1]
    if len(spatial) != 3 or not np.isfinite(array).all():
        return None
    peaked = peaked_axes(array)
    return min((axis for axis in spatial if axis not in peaked), key=array.shape.__getitem__, default=None)


def peaked_axes(array: np.ndarray) -> dict[int, torch.Tensor]:
    """The axes that look like k-space, centred or not, each with its energy."""
    found = energies(torch.from_numpy(array.astype(np.result_type(array, np.float32), copy=False)))
    return {axis: own for axis, own in enumerate(found) if is_centred(own) or displaced_peak(own) is not None}


def points_of(contents: Image, name: str) -> tuple[np.ndarray, bool]:
    """A trajectory (..., [slices,] ndim), and whether it has BART's layout, and so is in cycles per field of view."""
    array, axes = real_valued(contents.array), list(contents.axes or ())
    if "x" not in axes or not (array.shape[axes.index("x")] == 3 or axes[-1] == "x" or array.shape[0] == 2):
        return array, False
    # The coordinates take the place that coils have in the data.
    array = arranged(array, ["coil" if role == "x" else role for role in axes], name)
    array = array[:2] if len(array) == 3 and not array[2].any() else array
    return np.ascontiguousarray(np.moveaxis(array if array.shape[-1] > 1 else array[..., 0], 0, -1)), True


def extent_of(points: np.ndarray) -> tuple[int, ...]:
    """The smallest even grid that holds a trajectory in cycles per field of view."""
    return tuple(max(2 * math.ceil(reach - 1e-3), 2) for reach in abs(points).reshape(-1, points.shape[-1]).max(0))


def real_valued(array: np.ndarray) -> np.ndarray:
    """BART stores masks and trajectories, too, as complex numbers."""
    return array.real.copy() if np.iscomplexobj(array) and not array.imag.any() else array


def as_kspace(array: np.ndarray, points: np.ndarray | None = None, shape: tuple[int, ...] = ()) -> KSpace:
    """Of an `arranged` array. Off the Cartesian grid it needs `points`, `(..., [slices,] ndim)`, and a `shape`."""
    count = array.shape[-1]
    if count == 1:
        return KSpace(array[..., 0], array.shape[1:-1] if points is None else shape, trajectory=points)
    if points is None:
        return KSpace(array, array.shape[1:], slices=True)
    if points.ndim < array.ndim:
        points = np.repeat(points[..., None, :], count, -2)
    return KSpace(array, (*shape[: points.shape[-1]], count), trajectory=points, slices=True)


def looks_like_kspace(array: np.ndarray) -> bool:
    """Whether a few entries have most of the energy, at the centre or at the corners."""
    if not (np.iscomplexobj(array) or 2 in array.shape) or not np.isfinite(array).all():
        return False
    peaked = (own for own in peaked_axes(array).values() if len(own) > 7)
    return any(bool(own.topk(len(own) // 8).values.sum() > 0.6 * own.sum()) for own in peaked)
