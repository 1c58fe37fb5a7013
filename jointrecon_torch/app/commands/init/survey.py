"""Reads a user's files, and tells from their content and their names what each is for."""

import itertools
import json
import math
import re
from collections.abc import Iterator, Sequence
from contextlib import suppress
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import numpy as np

from jointrecon_torch import io
from jointrecon_torch.io.reading import ChoiceNeeded, header_of
from jointrecon_torch.operators.pet.scanners import RingScanner
from jointrecon_torch.physics.mri.arrays import looks_like_kspace, real_valued

# The first role that a word of the name fits, and that the content allows, is taken.
_NAMES = {
    "truth": "truth|gt",
    "lesion": "lesions?|deficit|tumou?r",
    "region": "roi|region|brainmask",
    "trajectory": "traj.*|coords?",
    "coils": "sens.*|maps|csm|smaps?|coils",
    "noise": "noise",
    "mask": "mask|pattern|sampling",
    "attenuation": "atten.*|mu|mumap|umap|acf",
    "survival": r"attn|ac?fs?\d*",
    "delayeds": "delayeds?|delays",
    "additive": "additive.*|add|addsino",
    "randoms": ".*randoms.*|random|background",
    "scatter": "scatter",
    "factors": r".*factors.*|norm.*|ncfs?\d*|efficienc.*|mult|multsino|multiplicative",
    "counts": "counts|prompts?|sino.*",
    "labels": "labels?|regions|atlas|crisp|seg.*|aseg",
    "kspace": "k|ksp.*|raw.*",
    "pet": "pet|fdg|suv|emission|activity|amyloid|tau",
}
HARDWARE = "bed|table|couch|coils?|hardware|hmu.*"
"""Words in the name of a μ-map that is not the patient's."""
CORRECTIONS = ("additive", "delayeds", "randoms", "scatter", "factors")
_PAPERS = re.compile(r"^(licen[sc]e|readme)|\.(toml|txt|md)$", re.IGNORECASE)
_MMR = RingScanner.mmr()


@dataclass(eq=False)
class Item:
    """One array or scan. `part` has the keys that choose it within its file, and `doubts` what is unsure."""

    path: Path
    part: dict[str, Any]
    contents: Any
    doubts: list[str] = field(default_factory=list)
    role: str = "unused"
    used: bool = False
    siblings: bool = False
    """Whether other variables come from the same file, whose name then tells nothing."""

    @property
    def name(self) -> str:
        stem = str(self.part.get("variable", "")).rpartition("/")[2] if self.siblings else ""
        return stem or self.path.resolve().name.lstrip(".").partition(".")[0]

    @property
    def words(self) -> list[str]:
        return re.findall(r"[a-z]+\d*", f"{self.name} {self.part.get('variable', '')}".lower())

    @property
    def named(self) -> list[str]:
        """The roles that its words fit. Those after "with" say what is in it, and not what it is."""
        words = list(itertools.takewhile(lambda word: word not in ("with", "without", "plus"), self.words))
        return [role for role, pattern in _NAMES.items() if any(re.fullmatch(pattern, word) for word in words)]

    @property
    def names_attenuation(self) -> bool:
        """Some of these words mean that only for a sinogram."""
        return not {"attenuation", "survival"}.isdisjoint(self.named)

    @property
    def shape(self) -> tuple[int, ...]:
        return tuple(n for n in getattr(getattr(self.contents, "array", None), "shape", ()) if n > 1)


def survey(paths: Sequence[Path]) -> list[Item]:
    """A file that cannot be read gets the role "unreadable", or "header" if it describes a scanner."""
    items, seen = list[Item](), set()
    for path in paths:
        for file in _files_in(path):
            if (header := header_of(file)).resolve() not in seen:
                seen.add(header.resolve())
                items += _calibration_in(header) or _read(header, {}, [])
    for item in items:
        item.role = item.role if item.contents is None or item.role in ("header", "calibration") else _role(item)
    return items


def _files_in(path: Path) -> list[Path]:
    """A folder stands for its DICOM series if it has any, and for its other files."""
    from pydicom.misc import is_dicom

    if not path.is_dir():
        if not header_of(path).exists():
            raise FileNotFoundError(f"{path}: no such file or folder.")
        return [path]
    files = sorted(own for own in path.rglob("[!.]*") if own.is_file())
    dicom = {file for file in files if is_dicom(file)}
    others = [file for file in files if file not in dicom and file.parent == path and not _PAPERS.search(file.name)]
    # STIR writes an image's header twice, and the one for Analyze lacks the position.
    others = [file for file in others if file.suffix != ".ahv" or file.with_suffix(".hv") not in others]
    return [path] * bool(dicom) + others


def _calibration_in(path: Path) -> list[Item]:
    """A JSON file with the number "calibration", as a site may keep beside its scans."""
    with suppress(ValueError, OSError, TypeError, KeyError):
        value = json.loads(io.read_text(path))["calibration"] if path.suffix.lower() == ".json" else None
        if isinstance(value, int | float) and not isinstance(value, bool) and 0 < value < math.inf:
            return [Item(path, {}, value, role="calibration")]
    return []


def _read(path: Path, part: dict[str, Any], doubts: list[str]) -> Iterator[Item]:
    try:
        yield Item(path, part, io.read(path, **part), doubts)
    except ChoiceNeeded as choice:
        if choice.name == "variable":
            for option in choice.options:
                for item in _read(path, part | {"variable": option}, doubts):
                    item.siblings = True
                    yield item
            return
        every, listed = choice.name == "series", ", ".join(map(str, choice.options[:20]))
        doubt = [] if every else [f"The file has more than one {choice.name}: {listed}."]
        for option in choice.options if every else choice.options[:1]:
            yield from _read(path, part | {"select": part.get("select", {}) | {choice.name: option}}, doubts + doubt)
    except (ValueError, OSError) as error:
        reason = str(error).removeprefix(f"{path}: ")
        try:
            scanner = io.read_scanner(path)
        except (ValueError, OSError):
            scanner = None
        yield Item(path, part, scanner, [reason], "header" if scanner else "unreadable")


def _role(item: Item) -> str:
    contents, named = item.contents, item.named

    def first(*allowed: str) -> str | None:
        return next((role for role in named if role in allowed), None)

    if isinstance(contents, io.Sinogram):
        return first(*CORRECTIONS) or ("factors" if item.names_attenuation else "counts")
    if isinstance(contents, io.KSpace):
        return "kspace"
    if not isinstance(contents, io.Image):
        return "counts" if isinstance(contents, io.Events) else "normalisation"
    array, placed = real_valued(contents.array), contents.voxel_size is not None
    if array.size < 8:
        return "unused"
    binary = not np.iscomplexobj(array) and ((array == 0) | (array == 1)).all()
    if binary and not first("factors", "counts", "delayeds"):
        return first("lesion", "region") or ("region" if placed else "mask")
    if not placed:
        if role := first("trajectory", "coils", "noise"):
            return role
        if contents.axes and len(array) == 3 and not np.iscomplexobj(array):
            return "trajectory"
        if "truth" not in named and ("kspace" in named or looks_like_kspace(array)):
            return "kspace"
        if (role := first(*CORRECTIONS, "counts")) or array.shape[-2:] == (_MMR.views, _MMR.bins):
            return role or ("factors" if item.names_attenuation else "counts")
    if len(item.shape) > 3 + (array.ndim == 4 and placed) or not item.shape:
        return "unused"
    return first("truth", "attenuation", "labels", "pet") or ("pet" if contents.modality == "PT" else "image")
