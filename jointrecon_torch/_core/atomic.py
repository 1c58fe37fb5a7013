"""Writes a file so that it appears whole or not at all, whenever the program or the machine stops."""

import os
import tempfile
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path


@contextmanager
def scratch_in(folder: Path) -> Iterator[Path]:
    """An empty, hidden folder for drafts. It lies in `folder`, since renaming is atomic only within a file system."""
    folder.mkdir(parents=True, exist_ok=True)
    with tempfile.TemporaryDirectory(prefix=".partial-", dir=folder, ignore_cleanup_errors=True) as scratch:
        yield Path(scratch)


def flush(path: Path) -> None:
    """Wait until the file is on the disk. Otherwise a power cut could leave it renamed but empty."""
    with path.open("rb+") as file:
        os.fsync(file.fileno())


@contextmanager
def replacing(path: Path) -> Iterator[Path]:
    """A draft of the same name to write, which then takes the place of `path` in one step."""
    with scratch_in(path.parent) as scratch:
        draft = scratch / path.name
        yield draft
        flush(draft)
        draft.replace(path)
