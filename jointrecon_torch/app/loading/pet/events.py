"""PET channels from lists of events."""

import math
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor

from jointrecon_torch import io
from jointrecon_torch._core.waiting import watched
from jointrecon_torch.app.config.keys import Source, about
from jointrecon_torch.app.config.schema import PET
from jointrecon_torch.app.loading.files import Files
from jointrecon_torch.app.loading.pet.activity import Activity
from jointrecon_torch.app.loading.pet.attenuation import Attenuation, attenuated
from jointrecon_torch.app.loading.pet.corrections import factors_of, given_factors, like_sinogram, normalisation_of
from jointrecon_torch.app.loading.pet.readout import Bore, Cylinder
from jointrecon_torch.app.loading.pet.sinogram import own_randoms
from jointrecon_torch.data.grids import Grid, spread
from jointrecon_torch.model.channel import Channel
from jointrecon_torch.model.list_mode import ListMode
from jointrecon_torch.operators.pet.events import EventProjector
from jointrecon_torch.operators.pet.lines import LineProjector

_LINES_AT_ONCE, _LINES_PER_VOXEL = 2**22, 5000
"""Of the lines that are drawn for a sensitivity without a sinogram. That many through a voxel leave 1.4 % of noise."""

Sensitivity = Callable[[Grid, Attenuation | None], Tensor]


@dataclass(frozen=True, eq=False)
class Listed:
    """The prompts of a list.

    Attributes:
        factors, background: Of each event's line, `(n,)`; the factors without the attenuation.
        sensitivity: Gives that image, on a centred grid.
    """

    table: PET
    files: Files
    readout: Bore
    lines: io.Lines
    factors: Tensor
    background: Tensor
    sensitivity: Sensitivity

    def activity(self) -> Activity:
        start, end, *_ = self.lines
        return Activity.of_events(start, end, self.readout.half_length, self.readout.plane_spacing)

    def channel(self, grid: Grid, attenuation: Attenuation | None) -> Channel:
        """For images on `grid`, which is centred on the scanner and has its axes."""
        fwhm, factors, (start, end, offset, width) = spread(self.table.fwhm, 3, "fwhm"), self.factors, self.lines
        if attenuation is not None:
            factors = factors * attenuation.along_lines(self.readout)(start, end)
        sensitivity = self.sensitivity(grid, attenuation)
        lines = LineProjector(start, end, grid.shape, grid.spacing, offset, width)
        operator = EventProjector(lines, sensitivity, fwhm, factors).to(self.files.precision)
        return Channel(operator, ListMode(len(start), self.background), self.table.nonnegative)


def siemens_list(table: PET, files: Files, readout: Cylinder, events: io.SiemensEvents) -> Listed:
    """The config's numbers and sinograms are for the bins of `readout`, and are looked up for each event."""
    bins, scanner, shape = events.bins(), readout.scanner, readout.scanner.data_shape
    planes = torch.from_numpy(scanner.ring_pairs()[:, 0].astype("i4")[bins.plane])
    place = (planes, torch.from_numpy(bins.view).int(), torch.from_numpy(bins.bin).int())

    factors = given_factors(table, files, shape).expand(shape)[place]
    with about("normalisation"):
        if (normalisation := normalisation_of(table, files)) is not None:
            factors *= torch.from_numpy(normalisation.at(bins, events.scanner))
    background = torch.zeros_like(factors)
    for name in ("randoms", "scatter"):
        if (source := getattr(table, name)) is not None:
            background += like_sinogram(source, files, shape, name).expand(shape)[place]
    # A bin's counts are those of all its ring pairs, and an event lies on one.
    background /= torch.from_numpy(scanner.lines_per_bin()[0]).flatten().to(background)[planes]
    if (randoms := own_randoms(table, events)) is not None:
        background += torch.from_numpy(randoms.at(bins))

    def sensitivity(grid: Grid, attenuation: Attenuation | None) -> Tensor:
        projector = attenuated(readout, grid, [0.0], factors_of(table, files, readout, shape), attenuation)
        return projector.adjoint(torch.ones(()).expand(shape))

    return Listed(table, files, readout, io.Lines(*events.scanner.endpoints(*bins)), factors, background, sensitivity)


def petsird_list(table: PET, files: Files, readout: Bore, events: io.PetsirdEvents) -> Listed:
    """Without a sinogram, randoms and scatter are numbers or have a value for each prompt."""
    if any(isinstance(factor, Source) for factor in table.factors or ()):
        raise ValueError("PETSIRD holds its own efficiencies, so factors takes only numbers, such as the scan time.")
    pairs, detectors, scale = events.pairs(), events.detectors, given_factors(table, files, ())
    background = files.tensor(events.background(pairs), "randoms") * (table.randoms is None)
    for name in ("randoms", "scatter"):
        if (source := getattr(table, name)) is not None:
            background += like_sinogram(source, files, (events.prompts,), name)

    def sensitivity(grid: Grid, attenuation: Attenuation | None) -> Tensor:
        survival = attenuation and attenuation.along_lines(readout)
        sizes = np.bincount(detectors.module)
        # A line meets about as many voxels as the grid is wide, and one draw has all lines of a small scanner.
        wanted = _LINES_PER_VOXEL * math.prod(grid.shape[:2])
        draws = math.ceil(wanted / _LINES_AT_ONCE) if sizes @ (detectors.tables >= 0) @ sizes > _LINES_AT_ONCE else 1
        image = torch.zeros(grid.shape)
        for seed in watched(range(draws), "Summing the sensitivity"):
            (start, end, *_), efficiencies = detectors.sample(_LINES_AT_ONCE, seed)
            weights = torch.from_numpy(efficiencies).float() * (survival(start, end) if survival else 1)
            image += LineProjector(start, end, grid.shape, grid.spacing).adjoint(weights)
        return scale * image / draws

    factors = scale * files.tensor(detectors.efficiency(pairs), "The efficiencies")
    return Listed(table, files, readout, detectors.lines(pairs), factors, background, sensitivity)
