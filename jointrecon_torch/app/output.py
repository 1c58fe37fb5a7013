"""Puts a result into its folder. It never replaces what it was not asked to, and never throws a result away."""

import itertools
import os
import sys
import tempfile
from collections.abc import Callable, Iterable, Mapping
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from jointrecon_torch._core.atomic import flush, scratch_in
from jointrecon_torch.app.manifest import MANIFEST, is_damaged, read_manifest, stamp_of, write_manifest
from jointrecon_torch.app.signals import uninterrupted

Writer = Callable[[Path], Mapping[str, Any] | None]
"""Writes a part of a result into a folder, and may return entries for the manifest."""


@dataclass(frozen=True)
class Saved:
    """Where a result went. `faults` say, in sentences, which parts it lacks and why it is not where it should be."""

    folder: Path
    manifest: dict[str, Any]
    faults: tuple[str, ...] = ()

    def announce(self, **files: str) -> None:
        """Print the manifest's warnings and the paths of these labelled files. Then raise the faults, if any."""
        for warning in self.manifest.get("warnings", ()):
            print(f"Warning: {warning}", file=sys.stderr)
        for label, name in files.items():
            if name in self.manifest["files"]:
                print(f"{label}: {self.folder / name}")
        if self.faults:
            raise OSError(" ".join([*self.faults, f"The result is saved in {self.folder}."]))


@dataclass(frozen=True)
class Output:
    """The folder for a result. `replaces` is the stamp of the one earlier result there that may give way to it."""

    folder: Path
    replaces: str | None = None

    @classmethod
    def claim(cls, folder: Path, names: Iterable[str], overwrite: bool) -> "Output":
        """Refuse, before any work is done, a folder that cannot take files of these names."""
        check_writable(folder)
        stamp, names = stamp_of(folder), [MANIFEST, *names]
        earlier = _earlier_files(folder, names)
        if earlier and not overwrite:
            raise FileExistsError(f"{folder} already holds a result. Add --overwrite, or choose another --out.")
        for name in names:
            if name not in earlier and os.path.lexists(folder / name):
                raise FileExistsError(f"{folder / name} is not part of a result. Move it, or choose another --out.")
        return cls(folder, stamp)

    def publish(
        self, command: str, parts: Mapping[str, Writer], content: Mapping[str, Any], *, taken: bool = False
    ) -> Saved:
        """Write the parts aside, describe them with `content` in a manifest, and move all of it into the folder.

        The first part is the result itself. If one of the others fails, the rest is still saved. A result gets a
        new folder `result-N` if it would replace another command's result, or a whole one by one that lacks a
        part, or if the caller knows the folder to be `taken`. That lies in the first of these that can be written:
        the folder, the one above it, and the system's folder for temporary files.
        """
        errors: list[OSError] = []
        with uninterrupted():
            for place in (self.folder, self.folder.absolute().parent, Path(tempfile.gettempdir())):
                try:
                    with scratch_in(place) as scratch:
                        manifest, faults = _write(scratch / "new", command, parts, content)
                        if errors:
                            obstacle: str | None = f"{self.folder} could not be written: {errors[0]}."
                        elif faults and stamp_of(self.folder) is not None:
                            obstacle = f"The earlier result in {self.folder} therefore stays."
                        else:
                            obstacle = self._taken() if taken else self._move_in(scratch / "new", scratch / "old")
                        if obstacle is None:
                            return Saved(self.folder, manifest, tuple(faults))
                        return Saved(_set_aside(scratch / "new", place), manifest, (*faults, obstacle))
                except OSError as error:
                    errors.append(error)
        raise errors[0]

    def _taken(self) -> str:
        return f"Another command has taken {self.folder} meanwhile."

    def _move_in(self, new: Path, old: Path) -> str | None:
        """Exchange the earlier result for the new one, or leave both as they were and say why.

        No lock is needed against a command that ends at the same moment. Only one can move the earlier manifest
        away, and only one can create each new name.
        """
        if stamp_of(self.folder) not in (None, self.replaces):
            return self._taken()
        names = sorted((path.name for path in new.iterdir()), key=lambda name: (name == MANIFEST, name))
        done: list[tuple[Path, Path]] = []

        def move(source: Path, target: Path) -> None:
            _move(source, target)
            done.append((source, target))

        try:
            old.mkdir()
            for name in _earlier_files(self.folder, names):
                move(self.folder / name, old / name)
                if name == MANIFEST and stamp_of(old) != self.replaces:
                    raise FileExistsError("another command has just taken it")
            for name in names:
                move(new / name, self.folder / name)
        except OSError as error:
            for source, target in reversed(done):
                with suppress(FileExistsError):  # The other command's file has replaced the earlier one.
                    _move(target, source)
            return f"The files could not be moved into {self.folder}: {error}."
        return None


def check_writable(folder: Path) -> None:
    """Refuse a path that is not a folder which can be written to, and cannot become one."""
    existing = next(path for path in (folder, *folder.absolute().parents) if os.path.lexists(path))
    if not existing.is_dir() or not os.access(existing, os.W_OK | os.X_OK):
        raise ValueError(f"{existing} is not a folder that can be written to. Choose another --out.")


def text_writer(name: str, text: Callable[[], str]) -> Writer:
    """The part that consists of one text file."""

    def write(folder: Path) -> None:
        (folder / name).write_text(text(), encoding="utf-8")

    return write


def _move(source: Path, target: Path) -> None:
    """Rename a file, unless the new name is taken."""
    target.touch(exist_ok=False)
    try:
        source.replace(target)
    except OSError:
        target.unlink()
        raise


def _earlier_files(folder: Path, names: list[str]) -> list[str]:
    """The files of the result in `folder`, the manifest first. If that is damaged, they are those of these names."""
    if manifest := read_manifest(folder):
        names = [MANIFEST, *manifest["files"]]
    elif not is_damaged(folder):
        return []
    # Matching against the folder's own entries keeps an edited list from leading elsewhere.
    present = [path.name for path in folder.iterdir() if path.is_file() and path.name in names]
    # The manifest counts even if another command has just moved it away: whoever cannot move it must touch nothing.
    return [MANIFEST, *(name for name in present if name != MANIFEST)]


def _write(
    folder: Path, command: str, parts: Mapping[str, Writer], content: Mapping[str, Any]
) -> tuple[dict[str, Any], list[str]]:
    """Fill a new folder. Returns its manifest, and a sentence for each part that failed."""
    folder.mkdir()
    entries, faults = dict(content), []
    for index, (label, write) in enumerate(parts.items()):
        before = set(folder.iterdir())
        try:
            entries |= write(folder) or {}
        except Exception as error:  # Whatever went wrong, it must not cost the work that is done.
            if index == 0:
                raise
            faults.append(f"The {label} could not be written ({type(error).__name__}: {error}).")
            for path in set(folder.iterdir()) - before:
                path.unlink()
    manifest = write_manifest(folder, command, entries)
    for path in folder.iterdir():
        flush(path)
    return manifest, faults


def _set_aside(draft: Path, place: Path) -> Path:
    """Give the folder `draft` the first name in `place` that is free."""
    for number in itertools.count(2):
        spare = place / f"result-{number}"
        with suppress(FileExistsError):
            spare.mkdir()
            break
    for path in sorted(draft.iterdir(), key=lambda path: path.name == MANIFEST):
        path.rename(spare / path.name)
    return spare
