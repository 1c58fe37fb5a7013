"""What `[analysis]` asks of a finished run: the regions' means, and error bars."""

from dataclasses import dataclass, field, replace
from typing import Any

import torch
from torch import Tensor

from jointrecon_torch.analysis.spread import Spread
from jointrecon_torch.app.experiment import Experiment
from jointrecon_torch.methods.bootstrap import rescanned
from jointrecon_torch.methods.result import Result

COLUMNS = ("channel", "frame", "label", "name", "mean", "standard_error", "volume_ml", "covered")

_COVERED = 0.9
"""The share of a region within the image, below which its mean gets a warning."""


@dataclass(frozen=True)
class Errors:
    """For each channel, the standard deviation over the replicates: of its image, and of its regions' means."""

    images: list[Tensor] = field(default_factory=list)
    means: list[Tensor] = field(default_factory=list)


@torch.no_grad()
def errors_of(experiment: Experiment, result: Result) -> Errors:
    table, regions = experiment.config.analysis, experiment.regions
    if table is None or table.replicates is None:
        return Errors()
    images, means = ([Spread() for _ in result.images] for _ in range(2))
    settings = result.parameters if result.method is None else {"method": result.method}
    for channels in rescanned(experiment.channels, result, table.replicates, torch.Generator().manual_seed(table.seed)):
        for index, image in enumerate(replace(experiment, channels=channels).run(**settings).images):
            images[index].add(image.abs() if image.is_complex() else image)
            if regions is not None:
                means[index].add(regions.means(image, _known(experiment, result, index)))
    return Errors([spread.deviation for spread in images], [spread.deviation for spread in means if regions])


def rows_of(experiment: Experiment, result: Result, errors: Errors) -> list[dict[str, Any]]:
    """One for each channel and region. What is not known is None."""
    rows, regions = list[dict[str, Any]](), experiment.regions
    for index, channel in enumerate(experiment.config.channels if regions else ()):
        assert regions is not None
        known, sizes = _known(experiment, result, index), regions.sizes
        figures = {"mean": regions.means(result.images[index], known), "covered": regions.sums(known) / sizes}
        figures |= {"standard_error": errors.means[index]} if errors.means else {}
        figures |= {"volume_ml": sizes * regions.voxel_volume / 1000} if len(experiment.grid.shape) == 3 else {}
        for place, label in enumerate(regions.labels):
            numbers = {key: None if values[place].isnan() else values[place].item() for key, values in figures.items()}
            rows.append({"channel": channel, "frame": 0, "label": label, "name": regions.names.get(label), **numbers})
    return rows


def doubts_of(rows: list[dict[str, Any]]) -> list[str]:
    if not (labels := list(dict.fromkeys(str(row["label"]) for row in rows if row["covered"] < _COVERED))):
        return []
    return [
        f"The regions {', '.join(labels[:8])}{' and others' * (len(labels) > 8)} reach beyond the image. Their means "
        "are of the part within it, which the column covered gives."
    ]


def _known(experiment: Experiment, result: Result, index: int) -> Tensor:
    ones = torch.ones_like(result.images[index].real)
    return experiment.inputs[index].masked(ones, result.motion.get(index)) if index in experiment.inputs else ones
