"""What the axes of a plain array of k-space are. Its format or its config says so, never a silent guess."""

import logging

import numpy as np

from jointrecon_torch import io
from jointrecon_torch.app.config.schema import MRI
from jointrecon_torch.physics.mri.arrays import arranged, as_kspace, doubtful_axis, with_coils

_KEYS = {"coil_axis": "coil", "slice_axis": "slice", "complex_axis": "part", "depth_axis": "z"}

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
    return as_kspace(array)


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
    return as_kspace(array, points, shape)
