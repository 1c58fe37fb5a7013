"""Loads a config and its files into channels, references and the arguments of a method."""

import logging
import os
from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import torch
from torch import Tensor

from jointrecon_torch.app.arguments import arguments_of, method_of, with_parameters
from jointrecon_torch.app.config import read_config, write_config
from jointrecon_torch.app.files import Files
from jointrecon_torch.app.gaussian import build_image
from jointrecon_torch.app.grids import Grid, finest, moved, resampling
from jointrecon_torch.app.keys import about
from jointrecon_torch.app.mri import build_mri
from jointrecon_torch.app.pet import build_pet, has_own_grid
from jointrecon_torch.app.schema import MRI, PET, Config, Geometry
from jointrecon_torch.app.scores import Reference, references_of
from jointrecon_torch.app.simulated import Subject, make_phantom, subject_of
from jointrecon_torch.model.channel import Channel
from jointrecon_torch.solvers.result import Result

_log = logging.getLogger(__name__)


@dataclass(frozen=True, eq=False)
class Experiment:
    """A loaded config.

    Attributes:
        channels: Named as in the config, all on `grid`.
        arguments: The keywords that the config sets for its method, such as `coupled_bregman`.
        references: For each channel its `truth`, `region` and `lesions`, with `scores(image)`.
        grid: The `shape`, `voxel_size` and `affine` of the images.
    """

    channels: list[Channel]
    arguments: dict[str, Any]
    references: list[Reference]
    grid: Grid
    config: Config
    files: Files

    def run(self, callback: Callable[[Result], bool | None] | None = None, **changes: Any) -> Result:
        """Reconstruct. Keywords replace those in `arguments`."""
        return method_of(self.config)(self.channels, **self.arguments | changes, callback=callback)

    def write_config(self, path: str | os.PathLike[str], parameters: Mapping[str, Any]) -> None:
        """Write the config with `parameters`, such as a result's, filled in. Maps go beside it."""
        path = Path(path)
        config = with_parameters(
            self.config, self.arguments | dict(parameters), len(self.grid.shape), path.parent
        )
        write_config(config.model_copy(update={"data_folder": str(self.files.folder.resolve())}), path)


def load(
    config: str | os.PathLike[str], data: str | os.PathLike[str] | None = None, device: str = "cpu"
) -> Experiment:
    """Load a config file. Its file names are relative to `data`, by default the config's own folder."""
    return build(read_config(config), Path(config).parent, data, device)


def build(
    config: Config, beside: Path, data: str | os.PathLike[str] | None = None, device: str = "cpu"
) -> Experiment:
    """As `load`, for a config that was read from the folder `beside`."""
    target = checked_device(device)
    folder = beside / (config.data_folder or "") if data is None else Path(data)
    files = Files(folder, beside, getattr(torch, config.precision))
    arguments_of(config, files)  # Faults in the parameters show before any file is read.
    phantom = config.phantom and make_phantom(config.phantom, files)
    subjects, priors = {}, {}
    for name, table in config.channels.items():
        with about(f"channels.{name}"):
            subjects[name] = subject_of(table, files, phantom)
    for name, prior in (config.priors or {}).items():
        with about(f"priors.{name}"):
            image, own = files.image(prior.image)
            priors[name] = image, files.placed(own, Geometry(affine=prior.affine))

    scans, grid = _scans(config, files, subjects)
    grid = _positioned(grid, {name: own for name, (_, own) in (scans | priors).items()})
    channels = [_on_grid(name, *scans[name], grid).to(target) for name in config.channels]
    arguments = arguments_of(config, files, len(grid.shape)) | {"voxel_size": grid.spacing}
    if priors:
        arguments["priors"] = [_prior(name, *prior, grid).to(target) for name, prior in priors.items()]
    references = references_of(config, files, subjects, {name: own for name, (_, own) in scans.items()}, grid)
    return Experiment(channels, arguments, references, grid, config, files)


def checked_device(name: str) -> torch.device:
    try:
        device = torch.device(name)
    except RuntimeError:
        device = None
    if device is None or device.type not in ("cpu", "cuda"):
        raise ValueError(f"Unknown device {name!r}. Use cpu, cuda or cuda:N.")
    if device.type == "cuda" and (device.index or 0) >= (count := torch.cuda.device_count()):
        raise ValueError(f"The device {name} is not available: PyTorch finds {count} CUDA devices. Use cpu.")
    return device


def _scans(
    config: Config, files: Files, subjects: dict[str, Subject | None]
) -> tuple[dict[str, tuple[Channel, Grid]], Grid]:
    """Each channel on its own grid, and the grid of the images."""
    scans: dict[str, tuple[Channel, Grid]] = {}

    def common() -> Grid | None:
        with about("grid"):
            return _common(config.grid or Geometry(), [own for _, own in scans.values()], files)

    # PET comes last: it may borrow the others' grid, and their faults show before its projector is built.
    for name, table in sorted(
        config.channels.items(),
        key=lambda c: (isinstance(c[1], PET), isinstance(c[1], PET) and not has_own_grid(c[1])),
    ):
        shared = common() if isinstance(table, PET) and not has_own_grid(table) else None
        with about(f"channels.{name}"):
            if isinstance(table, PET):
                scans[name] = build_pet(table, files, subjects[name], shared)
                if shared is not None and shared.affine is not None and table.affine is None:
                    _log.warning(
                        "%s states no position: the images' axes are taken as its planes, rows and columns.",
                        name,
                    )
            elif isinstance(table, MRI):
                scans[name] = build_mri(table, files, subjects[name])
            else:
                scans[name] = build_image(table, files, subjects[name])
    grid = common()
    assert grid is not None
    return scans, grid


def _common(table: Geometry, grids: list[Grid], files: Files) -> Grid | None:
    """The grid that the config asks for, or else the finest channel's."""
    if table.affine is not None:
        shape = table.shape or (
            None if isinstance(table.affine, list) else files.image(table.affine)[1].shape
        )
        if shape is None:
            raise ValueError("an affine needs a shape.")
        return Grid.of(shape, table.voxel_size, files.affine(table.affine))
    if not grids:
        return (table.shape and Grid.of(table.shape, table.voxel_size)) or None
    grid = finest(grids)
    if grid.voxel_size is None:
        return Grid.of(table.shape or grid.shape, table.voxel_size)
    return grid.resized(table.shape, table.voxel_size) if table.shape or table.voxel_size else grid


def _positioned(grid: Grid, members: dict[str, Grid]) -> Grid:
    """The grid, with a prior's position if it has none, so that further priors are aligned with that one."""
    if grid.affine is None:
        grid = next(
            (own for own in members.values() if own.affine is not None and resampling(own, grid) is None),
            grid,
        )
    if grid.affine is not None and (
        loose := [name for name, own in members.items() if own.affine is None and own.shape == grid.shape]
    ):
        _log.warning(
            "No position is stated for %s: taken to lie as the others do. Give an affine if not.",
            ", ".join(loose),
        )
    return grid


def _on_grid(name: str, channel: Channel, own: Grid, grid: Grid) -> Channel:
    with about(f"channels.{name}"):
        resample = resampling(grid, own)
    operator = (
        channel.operator if resample is None else channel.operator @ resample.to(channel.data.real.dtype)
    )
    return replace(channel, operator=operator, name=name)


def _prior(name: str, image: Tensor, own: Grid, grid: Grid) -> Tensor:
    with about(f"priors.{name}"):
        return moved(image, own, grid)
