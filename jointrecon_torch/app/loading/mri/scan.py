"""The MRI channel that a config describes."""

import logging
from dataclasses import replace

import numpy as np
import torch
from torch import Tensor

from jointrecon_torch import io
from jointrecon_torch.app.config.calls import checked_keywords
from jointrecon_torch.app.config.keys import Source, about
from jointrecon_torch.app.config.schema import MRI
from jointrecon_torch.app.loading.files import Files
from jointrecon_torch.app.loading.gaussian import simulated, weighted
from jointrecon_torch.app.loading.mri.axes import cartesian, noncartesian, roles_of
from jointrecon_torch.app.loading.simulated import TrueImage
from jointrecon_torch.app.sampling import TRAJECTORIES, sample
from jointrecon_torch.data.grids import Grid
from jointrecon_torch.model.channel import Channel
from jointrecon_torch.operators.base import LinearOperator
from jointrecon_torch.operators.mri.cartesian import CartesianMRI
from jointrecon_torch.operators.mri.noncartesian import NonCartesianMRI
from jointrecon_torch.physics.mri import coils as calibration
from jointrecon_torch.physics.mri.arrays import (
    arranged,
    extent_of,
    points_of,
    with_coils,
)
from jointrecon_torch.physics.mri.channel import mri_channel
from jointrecon_torch.physics.mri.masks import fitted_mask, undersampled

_log = logging.getLogger(__name__)


def build_mri(table: MRI, files: Files, subject: TrueImage | None) -> tuple[Channel, Grid]:
    """The channel, on its own grid."""
    with about("espirit"):
        espirit = checked_keywords(calibration.espirit, table.espirit or {}, ["kspace", "mask"])
    coils = None if table.coils is None else _coils_first(table.coils, table, files)
    points, units, shape = None, table.units, table.shape and tuple(table.shape)
    if table.trajectory is not None:
        points, bart = points_of(_plain(table.trajectory, files), table.trajectory.file)
        if bart and (units := units or "cycles_per_fov") == "cycles_per_fov":
            shape = shape or extent_of(points)
    if subject is not None:
        operator = _simulator(table, files, subject.grid, coils, points, units)
        fidelity = weighted(simulated(operator, subject, table), table, files)
        return Channel(operator, fidelity, table.nonnegative), subject.grid

    kspace = _read(table, files, points, shape or None)
    if table.mask or table.sampling:
        if kspace.trajectory is not None or (table.sampling and table.sampling.pattern in TRAJECTORIES):
            raise ValueError("measured data can be undersampled only on the Cartesian grid, by a mask.")
        mask = _mask(table, files, np.asarray(kspace.array.any(0)), kspace.slices)
        kspace = undersampled(kspace, mask, stated=table.mask is not None)
    if table.noise is not None:
        layout = table if table.slice_axis is None and table.complex_axis is None else MRI.model_construct(coil_axis=0)
        kspace = replace(kspace, noise=_coils_first(table.noise, layout, files).numpy())
    kspace = replace(kspace, array=files.tensor(kspace.array, "k-space").numpy())
    channel = mri_channel(kspace, units=units, coils=coils, whiten=table.whiten, espirit=espirit)
    # With a trajectory, the config's shape may be that of one slice.
    stated = table.model_copy(update={"shape": None}) if kspace.slices and shape == kspace.shape[:-1] else table
    grid = files.placed(Grid.of(kspace.shape, kspace.voxel_size, kspace.affine), stated)
    return Channel(channel.operator, weighted(channel.data, table, files), table.nonnegative), grid


def _read(table: MRI, files: Files, points: np.ndarray | None, shape: tuple[int, ...] | None) -> io.KSpace:
    assert table.data is not None
    contents, name = files.read(table.data), table.data.file
    if isinstance(contents, io.Sinogram | io.Events | io.Normalisation):
        raise ValueError(f'{name} holds a sinogram or other PET data. Use type = "pet".')
    if isinstance(contents, io.KSpace):
        return contents if points is None else replace(contents, trajectory=points, partitions=None)
    if points is None:
        return cartesian(contents, table, name)
    if shape is None:
        raise ValueError("a trajectory needs shape, the image's.")
    return noncartesian(contents, points, shape, table, name)


def _plain(source: Source, files: Files) -> io.Image:
    """In the config's precision."""
    if not isinstance(contents := files.read(source), io.Image | io.KSpace):
        raise ValueError(f"{source.file} holds PET data, but an array is needed here.")
    return io.Image(files.tensor(contents.array, source.file).numpy(), axes=getattr(contents, "axes", None))


def _coils_first(source: Source, table: MRI, files: Files) -> Tensor:
    contents = _plain(source, files)
    array, roles = contents.array, with_coils(contents, roles_of(contents, table, own_first=True))
    if "map" in roles and array.shape[axis := roles.index("map")] > 1:
        _log.warning("%s has %d sets of sensitivities. The first is used.", source.file, array.shape[axis])
        array = array.take([0], axis)
    array = arranged(array, roles, source.file)
    return torch.from_numpy(array if array.shape[-1] > 1 else array[..., 0])


def _mask(table: MRI, files: Files, filled: np.ndarray, slices: bool = False) -> Tensor:
    """For k-space that is not 0 where it is `filled`. With `slices` those are its last axis."""
    shape = filled.shape
    plane = shape[: len(shape) - slices]
    mask = sample(table.sampling, plane) if table.sampling else torch.ones(plane, dtype=torch.bool)
    mask = mask[..., None].expand(shape) if slices else mask
    if table.mask is None:
        return mask
    given = _plain(table.mask, files).array
    return mask & fitted_mask(given, filled, slices, table.slice_axis in (0, 1), table.mask.file)


def _simulator(
    table: MRI, files: Files, grid: Grid, coils: Tensor | None, points: np.ndarray | None, units: str | None
) -> LinearOperator:
    if points is not None:
        return NonCartesianMRI(torch.from_numpy(points), grid.shape, units or "", coils)
    if table.sampling and table.sampling.pattern in TRAJECTORIES:
        return NonCartesianMRI(sample(table.sampling, grid.shape).to(files.precision), grid.shape, "radians", coils)
    return CartesianMRI(_mask(table, files, np.ones(grid.shape, bool)), coils)
