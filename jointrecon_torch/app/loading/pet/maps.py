"""A PET channel's μ-maps, each from its file to its place in the scanner."""

import logging
from dataclasses import replace
from typing import NamedTuple

import numpy as np
from torch import Tensor

from jointrecon_torch import io
from jointrecon_torch.app.config.schema import PET, MuMap
from jointrecon_torch.app.loading.files import Files
from jointrecon_torch.app.loading.pet.position import bound_grid
from jointrecon_torch.app.loading.pet.scanners import Measured
from jointrecon_torch.data.grids import Grid, resampling
from jointrecon_torch.data.position import Placement
from jointrecon_torch.operators.pet.projector import check_units
from jointrecon_torch.physics.pet.attenuation import Attenuation
from jointrecon_torch.physics.pet.readout import Readout, check_overlap

_PER_MM = {"1/mm": 1, "1/cm": 10, "1e-4/cm": 1e5}
"""The value of 1/mm in each unit of attenuation."""

_log = logging.getLogger(__name__)


class Map(NamedTuple):
    """A μ-map in 1/mm, with its grid and its entry in the config."""

    mu: Tensor
    grid: Grid
    entry: MuMap


def read_maps(table: PET, files: Files) -> list[Map]:
    maps = []
    for entry in table.attenuation or ():
        values, grid = files.image(entry.source)
        maps.append(Map(values / _PER_MM[entry.units or table.attenuation_units], grid, entry))
        # One map alone is checked by its projector, after it has been cut to the scanner.
        if len(table.attenuation or ()) > 1 or table.scatter == "estimate":
            check_units(maps[-1].mu, f"attenuation {entry.file}")
    return maps


def placed(
    own: Map, table: PET, files: Files, contents: Measured | None, placement: Placement | None, readout: Readout
) -> Map:
    """The map with the affine that it has among the other images."""
    grid, shift = own.grid, np.array(own.entry.offset or [0, 0, 0], float)
    bound = None if placement is None else bound_grid(own.entry.source, files, placement, readout)
    if own.entry.on_bed:
        header = contents.placement if isinstance(contents, io.Sinogram | io.Events) else io.Placement()
        bed = header.horizontal_bed if table.bed_position is None else table.bed_position
        if bed is None or placement is None:
            raise ValueError(f"{own.entry.file} lies on the bed, which needs bed_position in mm, and orientation.")
        shift += bed * placement.axes[:, 0] + (0 if bound else placement.centre)
    if (grid := bound or grid).affine is None and (own.entry.on_bed or own.entry.offset):
        raise ValueError(f"{own.entry.file} states no position, so it cannot be moved. Save it with an affine.")
    if grid.affine is not None:
        grid = replace(grid, affine=grid.affine + np.pad(shift[:, None], ((0, 1), (3, 0))))
    return own._replace(grid=grid)


def in_scanner(name: str, own: Map, image: Grid, placement: Placement, readout: Readout, stated: bool) -> Attenuation:
    """`image` is the channel's own grid, and `stated` whether the `placement` is more than that grid's."""
    grid = own.grid
    if grid.affine is not None and stated:
        check_overlap(placement, readout, grid, f"the μ-map {own.entry.file}")
    elif grid.affine is None or image.affine is None:
        if stated:
            _log.warning("No position is stated for the μ-map of %s: taken to lie as its image does.", name)
        if grid.same_as(image):
            grid = image
        elif stated and grid.voxel_size is not None:
            grid = placement.grid(grid.shape, grid.voxel_size, readout.plane_spacing)
        else:
            resampling(grid, image)  # It refuses grids that have no relation, and notes those that it centres.
    return Attenuation(own.mu, placement.seen(grid))
