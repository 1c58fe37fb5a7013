"""What the axes of a plain array of k-space are. Its format or its config says so, never a silent guess."""

import logging
import math

import numpy as np
import torch

from jointrecon_torch import io
from jointrecon_torch.app.config.schema import MRI
from jointrecon_torch.operators.mri.appearance import displaced_peak, energies, is_centred

_KEYS = {"coil_axis": "coil", "slice_axis": "slice", "complex_axis": "part", "depth_axis": "z"}
SPACE = (None, "x", "y", "z")

_log = logging.getLogger(__name__)


def choices(axis: int | str, size: int | None = None, real: bool = True) -> str:
    parts = f"complex_axis = {axis} for real and imaginary parts, " if real and size in (None, 2) else ""
    return f"coil_axis = {axis} for coils, slice_axis = {axis} for slices, {parts}or depth_axis = {axis} for a volume"


def roles_of(contents: io.Image, table: MRI, own_first: bool = False) -> list[str | None]:
    """For each axis what the config says, or else the format. With `own_first` it is the other way round."""
    shape, taken = contents.array.shape, dict[int, str]()
    roles: list[str | None] = list(contents.axes or [None] * len(shape))
    for key, role in _KEYS.items():
        if (axis := getattr(table, key)) is None or (own_first and role in roles):
            continue
        if not -len(shape) <= axis < len(shape):
            raise ValueError(f"{key} = {axis} does not fit the shape {shape}.")
        if (other := taken.setdefault(axis % len(shape), key)) != key:
            raise ValueError(f"{other} and {key} name the same axis. Keep one.")
        roles = [None if own == role else own for own in roles]
        roles[axis] = role
    return roles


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


def with_coils(contents: io.Image, roles: list[str | None]) -> list[str | None]:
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


def cartesian(contents: io.Image, table: MRI, name: str) -> io.KSpace:
    roles, shape, real = roles_of(contents, table), contents.array.shape, not np.iscomplexobj(contents.array)
    roles = with_coils(contents, roles) if table.coils or table.noise else roles
    array = arranged(contents.array, roles, name)
    if not 1 <= array.ndim - 2 <= 3 - (array.shape[-1] > 1):
        raise ValueError(
            f"{name} has the shape {shape}, which leaves no image of one to three axes. Say what the others are: "
            f"{choices('N', real=real)}. Or take a part with index."
        )
    if table.depth_axis is None and (axis := doubtful_axis(contents.array, roles)) is not None:
        _log.warning(
            "%s is read as the k-space of a volume, but its axis %d of size %d does not look like that. Give %s.",
            *(name, axis, shape[axis], choices(axis, shape[axis], real)),
        )
    if array.shape[-1] == 1:
        return io.KSpace(array[..., 0], array.shape[1:-1])
    return io.KSpace(array, array.shape[1:], slices=True)


def points_of(contents: io.Image, name: str) -> tuple[np.ndarray, bool]:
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


def noncartesian(contents: io.Image, points: np.ndarray, shape: tuple[int, ...], table: MRI, name: str) -> io.KSpace:
    roles = roles_of(contents, table)
    if points.ndim > 1:
        points = points.reshape(*([n for n in points.shape[:-1] if n > 1] or [1]), points.shape[-1])
    array = arranged(contents.array, roles, name)
    if "coil" not in roles and array.ndim - 2 == points.ndim:
        array = arranged(contents.array, with_coils(io.Image(contents.array), roles), name)
        if not (table.coils or table.noise):
            _log.warning(
                "The first axis of %s is taken as its coils. Give coil_axis, slice_axis or complex_axis.",
                name,
            )
    if (count := array.shape[-1]) == 1:
        return io.KSpace(array[..., 0], shape, trajectory=points)
    if points.ndim < array.ndim:
        points = np.repeat(points[..., None, :], count, -2)
    return io.KSpace(array, (*shape[: points.shape[-1]], count), trajectory=points, slices=True)


def real_valued(array: np.ndarray) -> np.ndarray:
    """BART stores masks and trajectories, too, as complex numbers."""
    return array.real.copy() if np.iscomplexobj(array) and not array.imag.any() else array
