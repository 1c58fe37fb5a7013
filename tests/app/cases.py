"""Small configs and a way to run the command in this process."""

import copy
import json
import signal
import sys
from unittest import mock

import numpy as np
import pytest
import tomli_w

from jointrecon_torch.app import cli, load

QUICK = {"iterations": 3, "solver": {"max_iterations": 2, "regulariser_steps": 2, "tolerance": 0}}
SCANNER = {"kind": "parallel", "views": 20, "bins": 31, "bin_size": 8.0}


def phantom_config():
    pet = {"type": "pet", "simulate": {"counts": 1e5}, "scanner": SCANNER, "alpha": 0.05, "own_weight": 0.3}
    mri = {"type": "mri", "simulate": {"noise": 0.05}, "nonnegative": True, "alpha": 5, "own_weight": 1}
    return copy.deepcopy({**QUICK, "phantom": {"shape": [24, 22]}, "channels": {"pet": pet, "mri": mri}})


def write(folder, content, **arrays):
    for name, array in arrays.items():
        np.save(folder / f"{name}.npy", np.asarray(array))
    path = folder / "case.toml"
    path.write_text(tomli_w.dumps(content), encoding="utf-8")
    return path


def load_channel(folder, table, **arrays):
    return load(write(folder, {"channels": {"scan": table}}, **arrays)).channels[0]


def command(*arguments):
    """The exit code, or the message that stands for it."""
    ignored = signal.signal(signal.SIGINT, signal.default_int_handler)  # A background job starts with it ignored.
    with mock.patch.object(sys, "argv", ["jointrecon", *map(str, arguments)]):
        try:
            cli.main()
        except SystemExit as stop:
            return stop.code
        finally:
            signal.signal(signal.SIGINT, ignored)
    raise AssertionError("The command did not exit.")


def metrics(folder):
    return json.loads((folder / "metrics.json").read_text(encoding="utf-8"), parse_constant=pytest.fail)


def images(folder):
    with np.load(folder / "images.npz") as archive:
        return dict(archive)
