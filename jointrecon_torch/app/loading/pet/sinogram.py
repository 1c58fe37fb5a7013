"""PET channels from sinograms: measured, histogrammed or simulated."""

from dataclasses import dataclass, replace

import torch
from torch import Tensor

from jointrecon_torch import io
from jointrecon_torch._core.tensors import Shape, safe_divide
from jointrecon_torch.app.config.schema import PET
from jointrecon_torch.app.loading.files import Files
from jointrecon_torch.app.loading.gaussian import weighted
from jointrecon_torch.app.loading.lifelike import lifelike_counts
from jointrecon_torch.app.loading.pet.activity import Activity
from jointrecon_torch.app.loading.pet.attenuation import Attenuation, attenuated
from jointrecon_torch.app.loading.pet.corrections import background_of, factors_of, smoothed
from jointrecon_torch.app.loading.pet.readout import Binning, Cylinder, as_operator
from jointrecon_torch.app.loading.pet.scanners import Measured
from jointrecon_torch.data.grids import Grid
from jointrecon_torch.model.channel import Channel
from jointrecon_torch.model.fidelities import Fidelity, Gaussian, Poisson
from jointrecon_torch.operators.pet.cylinder import CylindricalScanner
from jointrecon_torch.operators.pet.projector import PETProjector
from jointrecon_torch.operators.pet.scanners import RingScanner, Scanner
from jointrecon_torch.simulation import LifelikePhantom, poisson_data


@dataclass(frozen=True, eq=False)
class Binned:
    """Counts, with the factors and the background that broadcast to them.

    Attributes:
        projector: The one that simulated the counts, if any. It is not built again.
    """

    table: PET
    files: Files
    readout: Binning
    counts: Tensor
    factors: Tensor
    background: Tensor
    projector: PETProjector | None = None

    @classmethod
    def measured(cls, table: PET, files: Files, readout: Binning, grid: Grid, contents: Measured) -> "Binned":
        """Everything is checked here, before the projector is built, since that can take a while."""
        shape = readout.data_shape(grid)
        counts = _counts(contents, readout, shape, table, files)
        _check_gaps(counts, readout.scanner)
        factors = factors_of(table, files, readout, shape)
        background = background_of(table, files, readout, (factors > 0).expand(shape), own_randoms(table, contents))
        return cls(table, files, readout, counts, factors, background)

    @classmethod
    def simulated(
        cls, table: PET, files: Files, readout: Binning, grid: Grid, image: Tensor, attenuation: Attenuation | None
    ) -> "Binned":
        """A scan of `image`, which lies on the projector's `grid`."""
        assert table.simulate is not None and table.simulate.counts is not None
        shape = readout.data_shape(grid)
        factors = factors_of(table, files, readout, shape)
        background = background_of(table, files, readout, (factors > 0).expand(shape), None)
        projector = attenuated(readout, grid, table.fwhm, factors, attenuation).to(files.precision)
        counts, scale = poisson_data(projector, image, table.simulate.counts, background, table.simulate.seed)
        projector.factors = projector.factors * scale
        return cls(table, files, readout, counts, factors, background, projector)

    @classmethod
    def lifelike(cls, table: PET, files: Files, readout: Binning, head: LifelikePhantom) -> "Binned":
        scan = lifelike_counts(head, table, readout.scanner)
        counts, factors, background = (t.to(files.precision) for t in (scan.counts, scan.factors, scan.background))
        return cls(table, files, readout, counts, factors, background)

    def activity(self) -> Activity:
        scanner, planes, apart = self.readout.scanner, (1, *self.counts.shape)[-3], self.readout.plane_spacing
        parts = [part.expand_as(self.counts) for part in (self.counts, self.factors, self.background)]
        across = [_summed_planes(part).numpy() for part in parts]
        counts, factors, background = (part.sum((-2, -1)).reshape(-1, planes).sum(0) for part in parts)
        along, (angle, offset) = safe_divide(counts - background, factors).numpy(), scanner.lines()
        if isinstance(scanner, CylindricalScanner):
            pairs, lines = scanner.lines_per_bin()
            angle, offset, across[1] = angle.mean(1), offset.mean(1), across[1] * lines
            if isinstance(self.readout, Cylinder):  # Segment 0 alone says at which height the activity is.
                along = (along / pairs.ravel())[: scanner.segment_sizes[0]]
                apart = scanner.ring_spacing / (1 if scanner.segments[0] == (0, 0) else 2)
        return Activity.of((angle, offset), across, along, apart or 1)

    def channel(self, grid: Grid, attenuation: Attenuation | None) -> Channel:
        """For images on `grid`, which is centred on the scanner and has its axes."""
        projector = self.projector or attenuated(self.readout, grid, self.table.fwhm, self.factors, attenuation)
        return Channel(as_operator(projector.to(self.files.precision), grid), self._fidelity(), self.table.nonnegative)

    def _fidelity(self) -> Fidelity:
        counts, background, detected = self.counts, self.background, self.factors > 0
        if self.table.fidelity != "gaussian":
            return Poisson(counts, background)
        if self.table.variance is not None:
            return weighted(counts - background, self.table, self.files)
        # The variance of counts goes with their mean. The floor stands for what the corrections have added.
        mean = smoothed(counts, detected, 5.0).clamp(min=0)
        return Gaussian(counts - background, safe_divide(detected.to(mean.dtype), mean + 0.25 * mean.mean()))


def own_randoms(table: PET, contents: Measured) -> io.Randoms | None:
    """From the delayed events in the data's own file, unless the config gives others."""
    if table.randoms is not None or table.delayeds is not None:
        return None
    if isinstance(contents, io.SiemensEvents):
        return contents.randoms()
    if isinstance(contents, io.Sinogram) and contents.randoms is not None and contents.scanner is not None:
        return io.Randoms.from_sinogram(contents.scanner, contents.randoms)
    return None


def _counts(contents: Measured, readout: Binning, shape: Shape, table: PET, files: Files) -> Tensor:
    if isinstance(contents, io.Events):
        assert isinstance(contents, io.SiemensEvents) and isinstance(readout, Cylinder)
        return torch.from_numpy(contents.histogram(readout.scanner)).to(files.precision)
    array = contents.array
    if array.squeeze().shape != tuple(n for n in shape if n > 1):
        raise ValueError(
            f"the sinogram has the shape {array.shape}, but the scanner and the image need {shape}: "
            f"({'time of flight, planes,' if len(shape) == 4 else '[planes,]'} views, bins)."
        )
    if array.dtype.kind == "c":
        raise ValueError('the sinogram is complex. For k-space use type = "mri".')
    counts = files.tensor(array, "the sinogram")
    negative = bool(counts.min() < 0)
    if table.fidelity != "gaussian" and (negative or (table.fidelity is None and _is_fractional(counts))):
        raise ValueError(
            f"the sinogram has {'negative' if negative else 'fractional'} values, so it is corrected. "
            'Give the raw counts, or set fidelity = "gaussian" for a weighted Gaussian fidelity.'
        )
    return counts.reshape(shape)


def _is_fractional(counts: Tensor) -> bool:
    return any(bool(part.frac().any()) for part in counts.reshape(-1).split(2**20))


def _summed_planes(values: Tensor) -> Tensor:
    return values.sum(tuple(range(values.ndim - 2))) if values.ndim > 2 else values


def _check_gaps(counts: Tensor, scanner: Scanner | CylindricalScanner) -> None:
    lit = counts.any(tuple(range(counts.ndim - 2))) if counts.ndim > 2 else counts != 0
    if lit[~torch.from_numpy(scanner.detected())].any():
        raise ValueError("there are counts in the scanner's gaps. If the gaps were filled in, do not model them.")
    whole = isinstance(scanner, CylindricalScanner) and replace(scanner, span=11) == CylindricalScanner.mmr()
    gaps = ~torch.from_numpy(RingScanner.mmr(gaps=True).detected())
    if (whole or scanner == RingScanner.mmr()) and counts.sum() > 1000 and not lit[gaps].any():
        raise ValueError('the gaps of the mMR hold no counts. Add gaps = true: scanner = {kind = "mmr", gaps = true}.')
