"""Imports run one way, as docs/architecture.md has it."""

import re
import subprocess
import sys

import pytest

from tests.conftest import ROOT

_BELOW = {
    "operators": [],
    "model": ["operators"],
    "simulation": ["operators", "model"],
    "io": ["operators", "model"],
    "solvers": ["operators", "model"],
    "baselines": ["operators", "model", "solvers"],
    "learning": ["operators", "model", "solvers"],
}


@pytest.mark.parametrize("layer", _BELOW)
def test_a_layer_imports_only_those_below_it(layer):
    for path in (ROOT / "jointrecon_torch" / layer).rglob("*.py"):
        used = set(re.findall(r"(?:from|import) jointrecon_torch\.(\w+)", path.read_text("utf-8")))
        assert used & {*_BELOW, "app"} <= {layer, *_BELOW[layer]}, path


def test_the_library_loads_no_plotting_or_file_format_library():
    code = "import sys, jointrecon_torch as jr; jr.coupled_bregman; print(*sys.modules)"
    loaded = subprocess.run([sys.executable, "-c", code], capture_output=True, text=True, check=True, cwd=ROOT).stdout
    assert not {"matplotlib", "PIL", "nibabel", "pydicom", "h5py", "ismrmrd"} & set(loaded.split())
