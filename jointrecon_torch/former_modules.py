"""Keeps the import paths of earlier releases working, for programs and for pickles.

`torch.save` of a result, a solver's settings or a whole operator stores the path of each class's module.
`former_modules.toml` says where each module's names are now.
"""

import functools
import importlib
import sys
import tomllib
from collections.abc import Sequence
from importlib.machinery import ModuleSpec
from pathlib import Path
from types import ModuleType


@functools.cache
def _successors() -> dict[str, list[str]]:
    """For each former module, those that have its names. A former folder has none."""
    table = tomllib.loads(Path(__file__).with_suffix(".toml").read_text("utf-8"))
    return {f"{__package__}.{name}": now.split() for name, now in table.items()}


class FormerModules:
    """A finder and loader for `sys.meta_path`. It imports nothing until a former name is asked for."""

    def find_spec(self, name: str, path: Sequence[str] | None, target: ModuleType | None = None) -> ModuleSpec | None:
        if not name.startswith(f"{__package__}.") or name not in _successors():
            return None
        return ModuleSpec(name, self, is_package=not _successors()[name])  # type: ignore[arg-type]

    def create_module(self, spec: ModuleSpec) -> None:
        """The default one."""

    def exec_module(self, module: ModuleType) -> None:
        for successor in reversed(_successors()[module.__name__]):
            content = vars(importlib.import_module(f"{__package__}.{successor}"))
            vars(module).update({name: value for name, value in content.items() if not name.startswith("__")})


def install() -> None:
    sys.meta_path.append(FormerModules())
