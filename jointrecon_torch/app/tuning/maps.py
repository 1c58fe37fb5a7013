"""Writes tuned parameters as a config. `jointrecon maps` does so for a case that the network has not seen."""

from pathlib import Path

import torch
from torch import nn

from jointrecon_torch.app.experiment import Experiment, load
from jointrecon_torch.app.output import MANIFEST, check_folder, staged
from jointrecon_torch.app.sweep.manifest import write_manifest
from jointrecon_torch.learning import checkpoint
from jointrecon_torch.learning.module import NAMES, CoupledBregman
from jointrecon_torch.learning.network import MapNetwork

_KIND = "map network"


@torch.no_grad()
def write_config(folder: Path, experiment: Experiment, model: CoupledBregman) -> None:
    """config.toml with the model's parameters, and beside it any maps for the experiment's case."""
    arguments = model.arguments(experiment.channels)
    names = [name for name in (*NAMES, "iterations") if name in arguments]
    if len(experiment.channels) == 1 and "priors" not in experiment.arguments:
        names = ["alpha", "iterations"]
    experiment.write_config(folder / "config.toml", {name: arguments[name] for name in names})


def save_network(path: Path, experiment: Experiment, model: CoupledBregman) -> None:
    """The whole model, since the maps only modify its constants or schedules."""
    state = {name: tensor.cpu() for name, tensor in model.state_dict().items()}
    about = {"channels": list(experiment.config.channels), "ndim": len(experiment.grid.shape)}
    plan = {"iterations": model.iterations, "frozen": model.frozen}
    checkpoint.save(path, _KIND, {**about, **plan, "state": state})


def write_maps(
    network: Path, config: Path, data: Path | None, out: Path, device: str, overwrite: bool
) -> None:
    """Fill `out` with the config and the maps that the saved `network` makes for its case."""
    check_folder(out, ["config.toml", MANIFEST], overwrite)
    saved, experiment = checkpoint.load(network, _KIND), load(config, data, device)
    channels, ndim, state = saved["channels"], saved["ndim"], saved["state"]
    if (channels, ndim) != (list(experiment.config.channels), len(experiment.grid.shape)):
        raise ValueError(
            f"{network} is for {ndim}D images of {', '.join(channels)}, but {config} has others."
        )
    count = len(channels)
    model = CoupledBregman(
        [1.0] * count, 1.0, saved["iterations"], network=MapNetwork(count, ndim), frozen=saved["frozen"]
    )
    for name in NAMES:  # The saved values decide the number of knots.
        setattr(model, name, nn.ParameterList(state[key] for key in state if key.startswith(f"{name}.")))
    model.to(experiment.channels[0].data.real).load_state_dict(state)
    with staged(out, overwrite) as folder:
        write_config(folder, experiment, model)
        write_manifest(folder, "maps")
