"""Imports run one way, as docs/architecture.md has it."""

import ast
import subprocess
import sys

import pytest

from tests.conftest import ROOT

PACKAGE = ROOT / "jointrecon_torch"
LAYERS = [
    "_core",
    "_kernels",
    "operators",
    "data",
    "model",
    "physics",
    "regularisers",
    "optimise",
    "motion",
    "analysis",
    "methods",
    "io",
    "baselines",
    "learning",
    "simulation",
    "app",
]


def imported_by(path):
    """The folders of the package that a file imports, also within its functions."""
    for node in ast.walk(ast.parse(path.read_text("utf-8"))):
        if isinstance(node, ast.Import | ast.ImportFrom):
            for alias in node.names:
                parts = (f"{node.module}.{alias.name}" if isinstance(node, ast.ImportFrom) else alias.name).split(".")
                if parts[0] == PACKAGE.name and parts[1] != "__version__":
                    yield parts[1]


def test_every_folder_has_its_place():
    assert {path.parent.name for path in PACKAGE.glob("*/__init__.py")} == set(LAYERS)


@pytest.mark.parametrize("layer", LAYERS)
def test_a_folder_imports_only_those_before_it(layer):
    allowed = LAYERS[: LAYERS.index(layer) + 1]
    paths = (PACKAGE / layer).rglob("*.py")
    assert not [(str(path), used) for path in paths for used in imported_by(path) if used not in allowed]


def test_the_library_loads_no_plotting_or_file_format_library():
    code = "import sys, jointrecon_torch as jr; jr.coupled_bregman; print(*sys.modules)"
    loaded = subprocess.run([sys.executable, "-c", code], capture_output=True, text=True, check=True, cwd=ROOT).stdout
    assert not {"matplotlib", "PIL", "nibabel", "pydicom", "h5py", "ismrmrd"} & set(loaded.split())
