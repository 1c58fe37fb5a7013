"""The subjects of a study: case folders laid out as the BrainWeb configs expect, or the built-in phantom."""

import copy
import functools
from collections.abc import Callable
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import torch

from jointrecon_torch._core.cache import digest
from jointrecon_torch.analysis.reference import Reference
from jointrecon_torch.app.config.reading import parse_config, read_config, tables
from jointrecon_torch.app.experiment import Experiment, build
from jointrecon_torch.methods.result import Result
from jointrecon_torch.model.channel import Channel
from jointrecon_torch.operators.spectrum import irregular

SAMPLINGS = ("full", "half", "spokes", "spiral")

_PACKAGED = Path(__file__).with_name("configs")
CONFIGS = _PACKAGED if _PACKAGED.exists() else Path(__file__).parents[4] / "configs"
"""A wheel has the configs here, a checkout at its top."""

_FIELD_OF_VIEW = 272.0
"""In mm. It is that of the BrainWeb cases, so that their scanner and parameters suit the phantom."""


@dataclass(frozen=True, eq=False)
class StudyCase:
    """PET and MRI of one subject, with their truths."""

    channels: tuple[Channel, ...]
    references: tuple[Reference, ...]
    voxel_size: tuple[float, ...]
    load: Callable[[dict[str, Any]], Experiment] | None = None
    """Loads a BrainWeb config's tables for this subject, if it is one of the paper's experiment."""

    def run_config(self, content: dict[str, Any]) -> Result:
        """Reconstruct these channels as a config says."""
        assert self.load is not None
        with torch.no_grad():
            return replace(self.load(content), channels=list(self.channels)).run()

    @functools.cached_property
    def digests(self) -> list[str]:
        """Names each channel by its data and truth, so that cases that share a channel share its runs."""
        return [
            digest(*(t.cpu().contiguous().numpy() for t in (c.data, r.truth, r.region) if t is not None))
            for c, r in zip(self.channels, self.references, strict=True)
        ]

    @functools.cached_property
    def gains(self) -> list[str]:
        """Names each channel's operator by its effect on one image, in so few digits that rounding hardly shows."""
        return [f"{float(c.operator(irregular(c.shape).to(c.data.real)).norm()):.4g}" for c in self.channels]


@dataclass(frozen=True)
class Subject:
    """A case folder, or without one the phantom of this `seed` on `size` × `size` pixels."""

    name: str
    folder: Path | None = None
    seed: int = 0
    size: int = 0

    def load(self, content: dict[str, Any], sampling: str, device: str) -> Experiment:
        """A BrainWeb config's tables, with the phantom's simulated data if there is no folder."""
        content = copy.deepcopy(content)
        if self.folder is None:
            pet, mri = content["channels"].values()
            for table in (content, pet, mri):
                for key in ("grid", "region", "lesions", "data", "mask", "factors", "truth"):
                    table.pop(key, None)
            spacing = _FIELD_OF_VIEW / self.size
            content["phantom"] = {"shape": [self.size] * 2, "voxel_size": spacing, "seed": self.seed}
            # The counts and the noise are those of the paper's experiment.
            pet["simulate"] = {"counts": 1.5e6, "seed": 2 * self.seed}
            mri |= {"simulate": {"noise": 0.05, "seed": 2 * self.seed + 1}, "sampling": sampling}
        return build(parse_config(content), CONFIGS / "brainweb", self.folder, device)

    def case(self, sampling: str, device: str) -> StudyCase:
        load = functools.partial(self.load, sampling=sampling, device=device)
        loaded = load(tables(read_config(CONFIGS / "brainweb" / f"{sampling}.toml")))
        if any(r.truth is None or r.region is None or len(r.lesions) < 2 for r in loaded.references):
            raise ValueError(f"A study needs the truths, the region and both lesions, and {self.name} lacks some.")
        return StudyCase(tuple(loaded.channels), tuple(loaded.references), loaded.grid.spacing, load)


def subjects_in(data: Path | None, size: int) -> list[Subject]:
    """The case folder `data` or those within it, by name; or two phantoms."""
    if data is None:
        return [Subject(f"phantom{seed}", seed=seed, size=size) for seed in (0, 1)]
    marks = sorted(data.glob("pet_counts.npy")) or sorted(data.glob("*/pet_counts.npy"))
    if not marks:
        raise FileNotFoundError(f"No pet_counts.npy in {data} or its folders. Leave out --data to use the phantom.")
    return [Subject(mark.parent.resolve().name, mark.parent) for mark in marks]
