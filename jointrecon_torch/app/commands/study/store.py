"""Keeps every finished run on disk, so that a study does each once and resumes where it stopped."""

import json
import os
import zipfile
from collections.abc import Sequence
from pathlib import Path

import numpy as np
import torch
from torch import Tensor

from jointrecon_torch import __version__
from jointrecon_torch.app.commands.study.cases import Case
from jointrecon_torch.app.commands.study.methods import PARTS, VERSION, Job
from jointrecon_torch.cache import digest


class Store:
    """A folder with one file for each run, named by its data, its job and this program's version."""

    def __init__(self, folder: Path) -> None:
        self.folder = folder

    def ssim(self, case: Case, job: Job) -> float:
        """The mean over the job's channels. A run that is done only for this keeps no images."""
        return float(self._outcome(case, job, whole=False)["ssim"])

    def images(self, case: Case, jobs: Sequence[Job]) -> list[Tensor]:
        """The images of these jobs, in order, on the CPU."""
        return [image for job in jobs for image in torch.from_numpy(self._outcome(case, job)["images"])]

    def disagreement(self, case: Case, job: Job) -> Tensor | None:
        """The map of the job's first channel, if that is guarded."""
        found = self._outcome(case, job).get("disagreement")
        return None if found is None else torch.from_numpy(found)

    def _outcome(self, case: Case, job: Job, whole: bool = True) -> dict[str, np.ndarray]:
        path = self.folder / f"{job.method}-{_key(case, job)}.npz"
        try:
            with path.open("rb") as file, np.load(file) as archive:
                if "images" in archive or not whole:
                    return dict(archive)
        except (OSError, ValueError, EOFError, zipfile.BadZipFile):
            pass  # Not there yet, or damaged: either way it is done now.
        result = job.run(case, self.images(case, [job.source]) if job.source else [])
        images = torch.stack(result.images).cpu()
        scores = [case.references[i].ssim(image) for i, image in zip(PARTS[job.part], images, strict=True)]
        outcome = {"version": np.array(VERSION), "ssim": torch.stack(scores).mean().numpy()}
        if whole:
            outcome["images"] = images.numpy()
            if 0 in result.disagreement:
                outcome["disagreement"] = result.disagreement[0].cpu().numpy()
        self.folder.mkdir(parents=True, exist_ok=True)
        partial = path.with_suffix(f".{os.getpid()}.partial")
        with partial.open("wb") as target:
            np.savez(target, allow_pickle=False, **outcome)
        partial.replace(path)
        return outcome


def _key(case: Case, job: Job) -> str:
    data = [case.digests[index] for index in PARTS[job.part]]
    source = job.source and _key(case, job.source)
    return digest(json.dumps([__version__, data, job.method, job.options, source], sort_keys=True))
