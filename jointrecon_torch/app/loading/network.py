"""The `network` of a config: a tuned `MapNetwork`, which turns its parameters into maps for each case."""

from dataclasses import dataclass
from pathlib import Path
from typing import Any

import torch

from jointrecon_torch._core import checkpoint
from jointrecon_torch.methods.bregman.maps import MapNetwork
from jointrecon_torch.methods.bregman.module import NAMES, CoupledBregman
from jointrecon_torch.model.channel import Channel

_KIND = "map network"


@dataclass(frozen=True, eq=False)
class Network:
    """`module` with what it was tuned for. It leaves the `frozen` parameters alone."""

    module: torch.nn.Module
    channels: list[str]
    ndim: int
    frozen: tuple[str, ...] = ()

    @classmethod
    def untrained(cls, channels: list[str], ndim: int) -> "Network":
        """The same on every rank and in every run."""
        with torch.random.fork_rng([]):
            torch.default_generator.manual_seed(0)
            return cls(MapNetwork(len(channels), ndim), channels, ndim)

    @classmethod
    def load(cls, path: Path, channels: list[str], ndim: int) -> "Network":
        saved = checkpoint.load(path, _KIND)
        if (saved["channels"], saved["ndim"]) != (channels, ndim):
            raise ValueError(
                f"{path} is for {saved['ndim']}D images of {', '.join(saved['channels'])}, "
                f"not {ndim}D images of {', '.join(channels)}."
            )
        module = cls.untrained(channels, ndim).module
        module.load_state_dict(saved["state"])
        return cls(module, channels, ndim, saved["frozen"])

    def save(self, path: Path) -> None:
        state = {name: tensor.cpu() for name, tensor in self.module.state_dict().items()}
        about = {"channels": self.channels, "ndim": self.ndim, "frozen": self.frozen}
        checkpoint.save(path, _KIND, {**about, "state": state})

    @torch.no_grad()
    def applied(self, arguments: dict[str, Any], channels: list[Channel]) -> dict[str, Any]:
        """The keywords of `coupled_bregman`, with the maps for these channels."""
        given = {key: arguments[key] for key in (*NAMES, "weights", "iterations") if key in arguments}
        model = CoupledBregman(**given, network=self.module, frozen=self.frozen).to(channels[0].data.real)
        mapped = model.arguments(channels)
        return arguments | {name: mapped[name] for name in NAMES if name in arguments}
