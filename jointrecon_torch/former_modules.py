"""Lets pickles find classes by the modules that held them in release 0.1.0.

`torch.save` of a result, a solver's settings or a whole operator stores the path of each class's module.
"""

import importlib
import sys
from collections.abc import Sequence
from importlib.machinery import ModuleSpec
from types import ModuleType

_NOW_IN = {
    "operators.cartesian": ["operators.mri.cartesian"],
    "operators.gridding": ["operators.mri.gridding"],
    "operators.noncartesian": ["operators.mri.noncartesian"],
    "operators.projector": ["operators.pet.projector"],
    "operators.scanners": ["operators.pet.scanners"],
    "solvers.guard": ["solvers.additions.guard"],
    "solvers.pdhg": ["solvers.inner.pdhg", "solvers.inner.settings"],
    "solvers.polish": ["solvers.additions.polish"],
}


class FormerModules:
    """A finder and loader for `sys.meta_path`. It imports nothing until a former name is asked for."""

    def find_spec(self, name: str, path: Sequence[str] | None, target: ModuleType | None = None) -> ModuleSpec | None:
        package, _, module = name.partition(".")
        return ModuleSpec(name, self) if package == __package__ and module in _NOW_IN else None  # type: ignore[arg-type]

    def create_module(self, spec: ModuleSpec) -> None:
        """The default one."""

    def exec_module(self, module: ModuleType) -> None:
        for successor in _NOW_IN[module.__name__.partition(".")[2]]:
            content = vars(importlib.import_module(f"{__package__}.{successor}"))
            vars(module).update({name: value for name, value in content.items() if not name.startswith("_")})


def install() -> None:
    sys.meta_path.append(FormerModules())
