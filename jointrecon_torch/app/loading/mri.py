"""MRI channels from raw data."""

from dataclasses import replace
from typing import Any

import numpy as np
import torch
from torch import Tensor

from jointrecon_torch import io
from jointrecon_torch.app.config.calls import checked_keywords
from jointrecon_torch.app.config.keys import Source, about
from jointrecon_torch.app.config.schema import MRI
from jointrecon_torch.app.loading.files import Files
from jointrecon_torch.app.loading.gaussian import simulated, weighted
from jointrecon_torch.app.loading.grids import Grid
from jointrecon_torch.app.loading.simulated import TrueImage
from jointrecon_torch.app.sampling import TRAJECTORIES, sample
from jointrecon_torch.model.channel import Channel
from jointrecon_torch.model.fidelities import Gaussian
from jointrecon_torch.operators.base import LinearOperator
from jointrecon_torch.operators.mri import coils as calibration
from jointrecon_torch.operators.mri.cartesian import CartesianMRI
from jointrecon_torch.operators.mri.noncartesian import NonCartesianMRI
from jointrecon_torch.tensors import check_finite, to_tensor


def mri_channel(
    kspace: io.KSpace,
    *,
    units: str | None = None,
    coils: Tensor | np.ndarray | None = None,
    whiten: bool = True,
    espirit: dict[str, Any] | None = None,
    nonnegative: bool = False,
) -> Channel:
    """The channel for raw data as `io.read` returns it, in the data's precision.

    Args:
        kspace: Cartesian or not, from one coil or several.
        units: Those of the trajectory, as for `NonCartesianMRI`. Files do not state them.
        coils: Sensitivities `(coils, *shape)`. By default ESPIRiT finds them, if there are several coils.
        whiten: Whether to decorrelate the coils, if there are noise samples.
        espirit: Keywords for `espirit`.
        nonnegative: As for `Channel`.
    """
    data = to_tensor(kspace.array, "k-space")
    check_finite(data, "k-space")
    data = data.to(torch.promote_types(data.dtype, torch.complex64))
    maps = None if coils is None else to_tensor(coils, "coils").to(data.dtype)
    lines = None if kspace.calibration is None else to_tensor(kspace.calibration, "calibration")
    if whiten and kspace.noise is not None and len(data) > 1:
        matrix = calibration.whitening_matrix(to_tensor(kspace.noise, "noise"))
        data = calibration.whiten(data, matrix)
        maps, lines = (part if part is None else calibration.whiten(part, matrix) for part in (maps, lines))

    estimate = maps is None and len(data) > 1
    operator: LinearOperator
    if kspace.trajectory is None:
        mask = (data != 0).any(0) if kspace.mask is None else to_tensor(kspace.mask, "mask")
        if estimate:
            centre = (data, mask) if lines is None else (lines, kspace.calibration_mask)
            maps = calibration.espirit(*centre, **espirit or {}).to(data.dtype)
        operator, data = CartesianMRI(mask, maps), data * mask
    else:
        if units is None:
            raise ValueError(
                f"the trajectory reaches {abs(kspace.trajectory).max():.4g}, in units that no file states. "
                'Give units: "radians", "cycles_per_voxel" or "cycles_per_fov".'
            )
        points = to_tensor(kspace.trajectory, "trajectory").to(data.real.dtype)
        if estimate:
            maps = calibration.espirit_noncartesian(data, points, kspace.shape, units, **espirit or {})
        operator = NonCartesianMRI(points, kspace.shape, units, maps)
    if maps is not None and len(maps) != len(data):
        raise ValueError(f"there are sensitivities for {len(maps)} coils, but data from {len(data)}.")
    return Channel(operator, Gaussian(data[0] if maps is None else data), nonnegative)


def build_mri(table: MRI, files: Files, subject: TrueImage | None) -> tuple[Channel, Grid]:
    """The channel that a config describes, on its own grid."""
    with about("espirit"):
        espirit = checked_keywords(calibration.espirit, table.espirit or {}, ["kspace", "mask"])
    coils = None if table.coils is None else _coils_first(table.coils, table, files)
    if subject is not None:
        operator = _simulator(table, files, subject.grid, coils)
        fidelity = weighted(simulated(operator, subject, table), table, files)
        return Channel(operator, fidelity, table.nonnegative), subject.grid

    kspace = _read(table, files)
    if table.mask or table.sampling:
        if kspace.trajectory is not None or (table.sampling and table.sampling.pattern in TRAJECTORIES):
            raise ValueError("measured data can be undersampled only on the Cartesian grid, by a mask.")
        # A plain array's zeros are a guess at its mask, so a given mask replaces them.
        measured = (True if table.mask else kspace.array.any(0)) if kspace.mask is None else kspace.mask
        kspace = replace(kspace, mask=_mask(table, files, kspace.shape).numpy() & measured)
    if table.noise is not None:
        kspace = replace(kspace, noise=_coils_first(table.noise, table, files).numpy())
    kspace = replace(kspace, array=files.tensor(kspace.array, "k-space").numpy())
    channel = mri_channel(kspace, units=table.units, coils=coils, whiten=table.whiten, espirit=espirit)
    grid = files.placed(Grid.of(kspace.shape, kspace.voxel_size, kspace.affine), table)
    return Channel(channel.operator, weighted(channel.data, table, files), table.nonnegative), grid


def _read(table: MRI, files: Files) -> io.KSpace:
    assert table.data is not None
    contents = files.read(table.data)
    if isinstance(contents, io.Sinogram | io.Events | io.Normalisation):
        raise ValueError(f'{table.data.file} holds a sinogram or other PET data. Use type = "pet".')
    points = None if table.trajectory is None else files.array(table.trajectory).numpy()
    if isinstance(contents, io.KSpace):
        return contents if points is None else replace(contents, trajectory=points)
    array = contents.array
    if points is not None:
        if table.shape is None:
            raise ValueError("a trajectory needs shape, the image's.")
        several = table.coil_axis is not None or array.ndim == points.ndim
        array = _move_coils(array, table.coil_axis or 0) if several else array[None]
        return io.KSpace(array, tuple(table.shape), trajectory=points)
    bart = array.ndim == 4 and table.data.file.lower().endswith((".cfl", ".hdr"))
    if table.coil_axis is not None or table.coils or table.noise or bart:
        array = _move_coils(array, (3 if bart else 0) if table.coil_axis is None else table.coil_axis)
    else:
        array = array.squeeze()[None]
    if not 2 <= array.ndim <= 4:
        raise ValueError(f"{table.data.file} has the shape {contents.array.shape}. Give coil_axis, or an index.")
    return io.KSpace(array, array.shape[1:])


def _coils_first(source: Source, table: MRI, files: Files) -> Tensor:
    array = files.array(source).numpy()
    bart = array.ndim == 4 and source.file.lower().endswith((".cfl", ".hdr"))
    return torch.from_numpy(_move_coils(array, 3 if bart else table.coil_axis or 0))


def _move_coils(array: np.ndarray, axis: int) -> np.ndarray:
    """The array with its coils first, and without other axes of size 1."""
    if not -array.ndim <= axis < array.ndim:
        raise ValueError(f"coil_axis = {axis} does not fit the shape {array.shape}.")
    array = np.moveaxis(array, axis, 0)
    return np.ascontiguousarray(array).reshape(len(array), *(n for n in array.shape[1:] if n > 1))


def _mask(table: MRI, files: Files, shape: tuple[int, ...]) -> Tensor:
    mask = sample(table.sampling, shape) if table.sampling else torch.ones(shape, dtype=torch.bool)
    if table.mask is None:
        return mask
    given = files.array(table.mask)
    given = given if given.ndim == len(shape) else given.squeeze()
    if given.ndim != len(shape) or any(m not in (1, n) for m, n in zip(given.shape, shape, strict=True)):
        raise ValueError(
            f"the mask has the shape {tuple(given.shape)}, but k-space has {shape}. If that includes coils, "
            "give coil_axis."
        )
    return mask & CartesianMRI(given).mask


def _simulator(table: MRI, files: Files, grid: Grid, coils: Tensor | None) -> LinearOperator:
    if table.trajectory is not None:
        return NonCartesianMRI(files.array(table.trajectory), grid.shape, table.units or "", coils)
    if table.sampling and table.sampling.pattern in TRAJECTORIES:
        return NonCartesianMRI(sample(table.sampling, grid.shape).to(files.precision), grid.shape, "radians", coils)
    return CartesianMRI(_mask(table, files, grid.shape), coils)
