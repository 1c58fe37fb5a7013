"""Puts a result into its folder: all of it or none, and never over files that others made."""

import json
import os
import shutil
import signal
import tempfile
import threading
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from pathlib import Path

MANIFEST = "metrics.json"
"""Lists a result's files. It is the first to go and the last to come, so it marks a whole result."""

FORMAT = "jointrecon-torch metrics"


def check_folder(folder: Path, names: Iterable[str], overwrite: bool) -> list[str]:
    """Refuse a folder that cannot take these files. Returns the files of the earlier result in it."""
    existing = next(path for path in (folder, *folder.absolute().parents) if os.path.lexists(path))
    if not existing.is_dir() or not os.access(existing, os.W_OK | os.X_OK):
        raise ValueError(f"{existing} is not a folder that can be written to. Choose another --out.")
    earlier = _earlier_files(folder)
    if earlier and not overwrite:
        raise FileExistsError(f"{folder} already holds a result. Add --overwrite, or choose another --out.")
    for name in names:
        if name not in earlier and os.path.lexists(folder / name):
            raise FileExistsError(f"{folder / name} is not part of a result. Move it, or choose another --out.")
    return earlier


def _earlier_files(folder: Path) -> list[str]:
    try:
        manifest = json.loads((folder / MANIFEST).read_text(encoding="utf-8"))
        listed = [MANIFEST, *manifest["files"]] if manifest["format"] == FORMAT else []
    except (OSError, ValueError, KeyError, TypeError):
        return []
    # Matching against the folder's own entries keeps an edited list from leading elsewhere.
    present = [path.name for path in folder.iterdir() if path.is_file() and path.name in listed]
    return sorted(present, key=lambda name: name != MANIFEST)


@contextmanager
def staged(folder: Path, overwrite: bool) -> Iterator[Path]:
    """An empty folder to write into. If that succeeds, its files replace the earlier result in `folder`."""
    folder.mkdir(parents=True, exist_ok=True)
    with _uninterrupted():
        work = Path(tempfile.mkdtemp(prefix=".partial-", dir=folder))
        new, old = work / "new", work / "old"
        done: list[tuple[Path, Path]] = []
        try:
            new.mkdir()
            old.mkdir()
            yield new
            names = sorted((path.name for path in new.iterdir()), key=lambda name: name == MANIFEST)
            moves = [(folder / name, old / name) for name in check_folder(folder, names, overwrite)]
            for source, target in moves + [(new / name, folder / name) for name in names]:
                source.replace(target)
                done.append((source, target))
        except BaseException:
            for source, target in reversed(done):
                target.replace(source)
            shutil.rmtree(work)
            raise
        shutil.rmtree(work)


@contextmanager
def _uninterrupted() -> Iterator[None]:
    """Ignore Ctrl-C, so that an impatient second one does not lose what the first is saving."""
    if threading.current_thread() is not threading.main_thread():
        yield
        return
    previous = signal.signal(signal.SIGINT, signal.SIG_IGN)
    try:
        yield
    finally:
        signal.signal(signal.SIGINT, previous)
