"""Configs, the command line and the report. See docs/config.md.

Names are imported at first use, so the command line can answer without loading torch.
"""

import importlib
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from jointrecon_torch.app.experiment import Experiment, load
    from jointrecon_torch.app.loading.pet.channel import pet_channel
    from jointrecon_torch.physics.mri.channel import mri_channel

__all__ = ["Experiment", "load", "mri_channel", "pet_channel"]

_MODULES = {
    "Experiment": "app.experiment",
    "load": "app.experiment",
    "mri_channel": "physics.mri.channel",
    "pet_channel": "app.loading.pet.channel",
}


def __getattr__(name: str) -> Any:
    if name not in _MODULES:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    return getattr(importlib.import_module(f"jointrecon_torch.{_MODULES[name]}"), name)
