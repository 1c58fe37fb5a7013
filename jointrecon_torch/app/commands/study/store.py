"""Keeps every finished run on disk, so that a study does each once and resumes where it stopped."""

import json
from collections.abc import Sequence
from pathlib import Path

import numpy as np
import torch
from torch import Tensor

from jointrecon_torch._core.atomic import replacing
from jointrecon_torch._core.cache import digest
from jointrecon_torch.app.commands.study.cases import StudyCase
from jointrecon_torch.app.commands.study.methods import PARTS, VERSION, Job
from jointrecon_torch.app.provenance import KEY_FORMAT, code_digest, note_outdated


class Store:
    """A folder with one file for each run, named by its data and its job. Each says which code computed it."""

    def __init__(self, folder: Path) -> None:
        self.folder, self._code, self._noted = folder, code_digest(), False

    def ssim(self, case: StudyCase, job: Job) -> float:
        """The mean over the job's channels. A run that is done only for this keeps no images."""
        return float(self._outcome(case, job, whole=False)["ssim"])

    def images(self, case: StudyCase, jobs: Sequence[Job]) -> list[Tensor]:
        """The images of these jobs, in order, on the CPU. Of a complex one, the magnitude."""
        return [image for job in jobs for image in torch.from_numpy(self._outcome(case, job)["images"])]

    def disagreement(self, case: StudyCase, job: Job) -> Tensor | None:
        """The map of the job's first channel, if that is guarded."""
        found = self._outcome(case, job).get("disagreement")
        return None if found is None else torch.from_numpy(found)

    def warnings(self, case: StudyCase, jobs: Sequence[Job]) -> list[str]:
        """The reasons to doubt the images of these jobs."""
        return [str(warning) for job in jobs for warning in self._outcome(case, job)["warnings"]]

    def _outcome(self, case: StudyCase, job: Job, whole: bool = True) -> dict[str, np.ndarray]:
        path = self.folder / f"{job.method}-{_key(case, job)}.npz"
        origin, stored = digest(self._code, *_operators(case, job)), _read(path)
        if str(stored.get("origin")) == origin:
            if "images" in stored or not whole:
                return stored
        elif stored and not self._noted:
            self._noted = True
            note_outdated(self.folder)
        result = job.run(case, self.images(case, [job.source]) if job.source else [])
        images = torch.stack([u.abs() if u.is_complex() else u for u in result.images]).cpu()
        scores = [case.references[i].ssim(image) for i, image in zip(PARTS[job.part], images, strict=True)]
        outcome = {"version": np.array(VERSION), "origin": np.array(origin), "ssim": torch.stack(scores).mean().numpy()}
        if whole:
            outcome["images"], outcome["warnings"] = images.numpy(), np.array(result.warnings, dtype=str)
            if 0 in result.disagreement:
                outcome["disagreement"] = result.disagreement[0].cpu().numpy()
        with replacing(path) as draft:
            np.savez(draft, allow_pickle=False, **outcome)
        return outcome


def _read(path: Path) -> dict[str, np.ndarray]:
    """The arrays of a stored run. There are none if it is missing or damaged, and either way it is done now."""
    try:
        with path.open("rb") as file, np.load(file) as archive:
            return dict(archive)
    except Exception:  # A damaged archive can fail in any number of ways.
        return {}


def _operators(case: StudyCase, job: Job) -> list[str]:
    """The operators come from the shipped configs, which can change while the code and the data do not."""
    return [case.gains[index] for index in PARTS[job.part]] + (_operators(case, job.source) if job.source else [])


def _key(case: StudyCase, job: Job) -> str:
    data = [case.digests[index] for index in PARTS[job.part]]
    source = job.source and _key(case, job.source)
    return digest(json.dumps([KEY_FORMAT, data, job.method, job.options, source], sort_keys=True))
