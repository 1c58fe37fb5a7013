"""Builds each channel on its own grid, and brings them all onto one."""

import logging
from dataclasses import replace

from jointrecon_torch.app.config.keys import Source, about
from jointrecon_torch.app.config.schema import MRI, PET, Config, Geometry, Picture
from jointrecon_torch.app.loading.files import Files
from jointrecon_torch.app.loading.grids import Grid, finest, resampling
from jointrecon_torch.app.loading.images import build_image
from jointrecon_torch.app.loading.mri import build_mri
from jointrecon_torch.app.loading.pet import build_pet, has_own_grid
from jointrecon_torch.app.loading.simulated import TrueImage
from jointrecon_torch.model.channel import Channel

_log = logging.getLogger(__name__)


def scans_of(
    config: Config, files: Files, subjects: dict[str, TrueImage | None]
) -> tuple[dict[str, tuple[Channel, Grid]], Grid]:
    """Each channel with its own grid, and the grid of the images."""
    scans: dict[str, tuple[Channel, Grid]] = {}

    def common() -> Grid | None:
        with about("grid"):
            return common_grid(config.grid or Geometry(), [own for _, own in scans.values()], files)

    for name, table in config.channels.items():
        with about(f"channels.{name}"):
            if isinstance(table, MRI):
                scans[name] = build_mri(table, files, subjects[name])
            elif isinstance(table, Picture):
                scans[name] = build_image(table, files, subjects[name])
    # PET comes last: it may borrow the others' grid, and their faults show before its projector is built.
    pets = {name: table for name, table in config.channels.items() if isinstance(table, PET)}
    for name in sorted(pets, key=lambda name: not has_own_grid(pets[name])):
        shared = None if has_own_grid(pets[name]) else common()
        with about(f"channels.{name}"):
            scans[name] = build_pet(pets[name], files, subjects[name], shared)
        if shared is not None and shared.affine is not None and pets[name].affine is None:
            _log.warning("%s states no position: the grid's axes are taken as its own, centred on it.", name)
    grid = common()
    assert grid is not None
    return scans, grid


def common_grid(table: Geometry, grids: list[Grid], files: Files) -> Grid | None:
    """The grid that the config asks for, or else the finest channel's."""
    if isinstance(table.affine, Source):
        affine = files.affine(table.affine)
        return Grid.of(files.image(table.affine)[1].shape, None, affine).resized(table.shape, table.voxel_size)
    if table.affine is not None:
        if table.shape is None:
            raise ValueError("an affine needs a shape.")
        return Grid.of(table.shape, table.voxel_size, files.affine(table.affine))
    if not grids:
        return None if table.shape is None else Grid.of(table.shape, table.voxel_size)
    grid = finest(grids)
    if grid.voxel_size is None:
        return Grid.of(table.shape or grid.shape, table.voxel_size)
    return grid.resized(table.shape, table.voxel_size)


def positioned(grid: Grid, members: dict[str, Grid]) -> Grid:
    """The grid, with a prior's position if it has none, so that further priors are aligned with that one."""
    alike = {name: own for name, own in members.items() if own.shape == grid.shape}
    if grid.affine is None:
        placed = (own for own in alike.values() if own.affine is not None and not resampling(own, grid))
        grid = next(placed, grid)
    loose = [name for name, own in alike.items() if own.affine is None]
    if grid.affine is not None and loose:
        _log.warning(
            "No position is stated for %s: taken to lie as the rest. If not, give an affine.",
            ", ".join(loose),
        )
    return grid


def on_grid(name: str, channel: Channel, own: Grid, grid: Grid) -> Channel:
    """The named channel, for images on `grid`. Its data stay as they were measured."""
    with about(f"channels.{name}"):
        resample = resampling(grid, own)
    if resample is None:
        return replace(channel, name=name)
    return replace(channel, operator=channel.operator @ resample.to(channel.data.real.dtype), name=name)
