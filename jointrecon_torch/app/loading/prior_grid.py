"""Chooses the grid for a config of images alone, such as a coarse one that is sharpened with a finer prior."""

import logging
from collections.abc import Mapping

from torch import Tensor

from jointrecon_torch.app.config.keys import about
from jointrecon_torch.app.config.schema import Config, Geometry, Picture
from jointrecon_torch.data.grids import Grid, bounds, finest
from jointrecon_torch.physics.images import around_object

_log = logging.getLogger(__name__)

Placed = Mapping[str, tuple[Tensor, Grid]]


def on_prior_grid(config: Config, scans: Placed, priors: Placed) -> Config:
    """The config with the finest prior's voxels as its `[grid]`, as far as both the prior and the scans reach.

    That holds for a config of images alone that has no `[grid]`, and that leaves an α open or asks for it with
    `within_grid`. Any other config comes back as it is, since its parameters are meant for the scans' own grid.
    """
    if config.grid is not None or not _is_wanted(config):
        return config
    channels = {
        key: table.model_copy(update={"data": table.data.model_copy(update={"within_grid": True})})
        for key, table in config.channels.items()
        if table.data is not None
    }
    config = config.model_copy(update={"channels": channels})
    grid = own = finest([grid for _, grid in scans.values()])
    if finer := {name: prior for name, (_, prior) in priors.items() if prior.is_finer_than(own)}:
        name, prior = min(finer.items(), key=lambda item: item[1].voxel_volume)
        with about(f"priors.{name}"):
            grid = prior.cropped(bounds(prior.within(own)))
        _log.warning("The images get the grid of %s where the data cover it: %s. [grid] sets another.", name, grid)
    if any(table.register_ for table in config.channels.values()):
        grid = holding_objects(grid, {**scans, **priors})
    if grid is own:
        return config
    placed = {"voxel_size": list(grid.spacing)} if grid.affine is None else {"affine": grid.affine.tolist()}
    return config.model_copy(update={"grid": Geometry.model_validate({"shape": list(grid.shape), **placed})})


def holding_objects(grid: Grid, images: Placed) -> Grid:
    """The grid, enlarged to the object in each image. Before registration, their overlap says nothing about it."""
    first = grid
    for image, own in images.values():
        if own.affine is not None and grid.affine is not None and len(own.shape) == len(grid.shape):
            grid = grid.holding(around_object(image, own))
    if grid is not first:
        _log.warning("The grid is enlarged to %s, to hold the object before and after it is registered.", grid)
    return grid


def _is_wanted(config: Config) -> bool:
    sources = [table.data for table in config.channels.values() if isinstance(table, Picture) and table.data]
    if len(sources) < len(config.channels):
        return False
    if stated := [source.within_grid for source in sources if source.within_grid is not None]:
        return all(stated)
    weights = [config.setting(name, key) for name in config.channels for key in ("alpha", "own_weight")]
    weights += [weight for table in config.channels.values() for weight in (table.weights or {}).values()]
    automatic = any(config.setting(name, "alpha") is None for name in config.channels)
    has_maps = any(isinstance(weight, str) for weight in weights)
    return config.method == "coupled_bregman" and automatic and not has_maps
