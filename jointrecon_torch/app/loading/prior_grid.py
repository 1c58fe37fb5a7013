"""Chooses the grid on which a coarse image is sharpened with a finer prior."""

import logging
from collections.abc import Mapping

from jointrecon_torch.app.config.keys import about
from jointrecon_torch.app.config.schema import Config, Geometry, Picture
from jointrecon_torch.data.grids import Grid, bounds, finest

_log = logging.getLogger(__name__)


def on_prior_grid(config: Config, scans: Mapping[str, Grid], priors: Mapping[str, Grid]) -> Config:
    """The config with the finest prior's voxels as its `[grid]`, as far as both the prior and the scans reach.

    That holds for a config of images alone that has no `[grid]`, and that leaves an α open or asks for it with
    `within_grid`. Any other config comes back as it is, since its parameters are meant for the scans' own grid.
    """
    if config.grid is not None or not _is_wanted(config):
        return config
    own = finest(list(scans.values()))
    finer = {name: grid for name, grid in priors.items() if grid.is_finer_than(own)}
    if not finer:
        return config
    name, prior = min(finer.items(), key=lambda item: item[1].voxel_volume)
    with about(f"priors.{name}"):
        grid = prior.cropped(bounds(prior.within(own)))
    if grid.affine is None:
        geometry = Geometry(shape=list(grid.shape), voxel_size=list(grid.spacing))
    else:
        geometry = Geometry(shape=list(grid.shape), affine=grid.affine.tolist())
    _log.warning("The images get the grid of %s where the data cover it: %s. [grid] sets another.", name, grid)
    channels = {
        key: table.model_copy(update={"data": table.data.model_copy(update={"within_grid": True})})
        for key, table in config.channels.items()
        if table.data is not None
    }
    return config.model_copy(update={"grid": geometry, "channels": channels})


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
