"""Files of tensors and plain values: written whole or not at all, and read without running pickled code."""

import os
import pickle
import tempfile
import zipfile
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import torch

VERSION = 1


@contextmanager
def replacing(path: Path) -> Iterator[Path]:
    """A draft to write, which then takes the place of `path` in one step."""
    path.parent.mkdir(parents=True, exist_ok=True)
    with tempfile.TemporaryDirectory(prefix=".partial-", dir=path.parent) as scratch:
        draft = Path(scratch) / path.name
        yield draft
        with draft.open("rb+") as file:
            os.fsync(file.fileno())
        draft.replace(path)


def save(path: Path, kind: str, content: dict[str, Any]) -> None:
    with replacing(path) as draft, draft.open("wb") as file:
        torch.save({"format": f"jointrecon-torch {kind}", "version": VERSION, **content}, file)


def load(path: Path, kind: str) -> dict[str, Any]:
    """What `save` wrote as this `kind`, on the CPU."""
    with path.open("rb") as file:
        try:
            damaged = zipfile.ZipFile(file).testzip()  # Torch itself ignores the checksums.
            file.seek(0)
            content = None if damaged else torch.load(file, map_location="cpu", weights_only=True)
        except (zipfile.BadZipFile, pickle.UnpicklingError, RuntimeError, EOFError, ValueError, OSError):
            content = None
    if not isinstance(content, dict) or content.get("format") != f"jointrecon-torch {kind}":
        raise ValueError(f"{path} is damaged, or not a {kind} of this program. Move it away.")
    if content.get("version") != VERSION:
        raise ValueError(
            f"{path} has format {content.get('version')}, but this program reads {VERSION}. Upgrade jointrecon-torch."
        )
    return content
