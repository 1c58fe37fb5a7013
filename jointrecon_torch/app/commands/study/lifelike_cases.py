"""The subjects of the lifelike study: case folders, or the built-in lifelike heads."""

from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from jointrecon_torch.app.commands.study.cases import CONFIGS, StudyCase, subjects_in
from jointrecon_torch.app.config.keys import about, check_known
from jointrecon_torch.app.config.reading import parse_config, read_config, tables
from jointrecon_torch.app.experiment import build

_PHANTOMS: dict[str, tuple[dict[str, Any], dict[str, Any]]] = {
    "fdg-a": ({"seed": 1}, {}),
    "fdg-b": ({"seed": 2}, {}),
    "fdg-b-moved": ({"seed": 2}, {"rotation": 2.0, "shift": [2.3, -1.6]}),
    "receptor": ({"seed": 3, "tracer": "receptor"}, {}),
    "amyloid": ({"seed": 4, "tracer": "amyloid", "height": 12.0}, {}),
    "amino-acid": ({"seed": 5, "tracer": "amino-acid", "height": 30.0}, {}),
}
"""Each built-in case's keys of `[phantom]` and of PET's `simulate`. The motion is a few mm, as in a patient who
lies as still as they can."""

_COUNTS, _NOISE = 2.6e6, 0.05
"""The paper's 1.5 million trues with their randoms and scatter, and the paper's noise in k-space."""


@dataclass(frozen=True, eq=False)
class LifelikeSubject:
    """The tables of a config without parameters, and the folder of its files if it has any."""

    name: str
    content: dict[str, Any]
    folder: Path | None = None

    @property
    def has_lesions(self) -> bool:
        return self.folder is None or "lesions" in self.content

    def case(self, device: str) -> StudyCase:
        with about(self.name):
            loaded = build(parse_config(self.content), CONFIGS / "study", self.folder, device)
            if any(r.truth is None or r.region is None for r in loaded.references):
                raise ValueError("a study needs pet_truth.npy, mri_truth.npy and roi.npy.")
        return StudyCase(tuple(loaded.channels), tuple(loaded.references), loaded.grid.spacing)


def lifelike_subjects(data: Path | None, size: int, names: Sequence[str] = ()) -> list[LifelikeSubject]:
    """The folders in `data`, or else the built-in heads on `size` × `size` pixels; only `names`, if there are any.

    Those with lesions come first, since the first subject is the one for tuning. A case without them is likely to
    have a real PET image as its truth, and tuning against such a blurred truth would reward blur.
    """
    if data is None:
        subjects = [_phantom(name, size) for name in _PHANTOMS]
    else:
        subjects = [_folder(found.name, found.folder) for found in subjects_in(data, size) if found.folder]
    check_known(names, [subject.name for subject in subjects], "case")
    return sorted((s for s in subjects if not names or s.name in names), key=lambda s: not s.has_lesions)


def _template() -> dict[str, Any]:
    return tables(read_config(CONFIGS / "study" / "lifelike-case.toml"))


def _folder(name: str, folder: Path) -> LifelikeSubject:
    content = _template()
    if present := {title: file for title, file in content.pop("lesions").items() if (folder / file).exists()}:
        content["lesions"] = present
    return LifelikeSubject(name, content, folder)


def _phantom(name: str, size: int) -> LifelikeSubject:
    (head, motion), template = _PHANTOMS[name], _template()["channels"]
    pet, mri = (
        {key: value for key, value in table.items() if key in ("type", "scanner", "fwhm", "data_range")}
        for table in template.values()
    )
    pet["simulate"] = {"counts": _COUNTS, "seed": head["seed"], **motion}
    mri["simulate"] = {"noise": _NOISE, "seed": head["seed"]}
    phantom = {"lifelike": True, "shape": [size, size], **head}
    return LifelikeSubject(name, {"phantom": phantom, "channels": {"pet": pet, "mri": mri}})
