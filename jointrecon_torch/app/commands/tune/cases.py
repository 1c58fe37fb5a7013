"""From a config and its cases to what `tune` takes."""

from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
import torch

from jointrecon_torch.app.config.keys import about
from jointrecon_torch.app.experiment import Experiment, load
from jointrecon_torch.learning.case import Case


def case_of(experiment: Experiment, scored: bool = True) -> Case:
    """The experiment's scans and what they are scored against. If `scored`, there has to be a truth."""
    references = experiment.references
    if scored and all(reference.truth is None for reference in references):
        raise ValueError("Tuning needs a true image. Name its file as truth in a channel's table, or add --withheld.")
    whole = torch.ones(experiment.grid.shape) if min(experiment.grid.shape) < 11 else None
    return Case(
        experiment.channels,
        [reference.truth for reference in references],
        [reference.data_range for reference in references],
        [whole if reference.region is None else reference.region for reference in references],
        experiment.arguments.get("priors", ()),
    )


@dataclass
class Cases(Sequence[Case]):
    """Loads a case when it is asked for, so that a rank holds only its own. All must be like `first`.

    A source is a folder with the config's files, or another config, whose parameters are ignored.
    """

    config: Path
    sources: Sequence[Path | None]
    first: Experiment
    device: str
    scored: bool

    def __len__(self) -> int:
        return len(self.sources)

    def __getitem__(self, index: Any) -> Any:
        source = self.sources[index]
        with about(str(source or self.config)):
            config, folder = (source, None) if source and source.is_file() else (self.config, source)
            experiment = load(config, folder, self.device)
            if _kind(experiment) != _kind(self.first):
                raise ValueError("its channels, or the proportions of its voxels, are not the first case's.")
            return case_of(experiment, self.scored)


def _kind(experiment: Experiment) -> tuple[list[str], list[float]]:
    spacing = np.array(experiment.grid.spacing)
    return list(experiment.config.channels), (spacing / spacing.min()).round(2).tolist()
