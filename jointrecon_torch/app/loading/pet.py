"""PET channels from sinograms."""

import logging
import math
from collections.abc import Callable

import torch
from torch import Tensor

from jointrecon_torch import io
from jointrecon_torch.app.config.calls import checked_keywords
from jointrecon_torch.app.config.keys import about
from jointrecon_torch.app.config.schema import PET
from jointrecon_torch.app.loading.files import Files
from jointrecon_torch.app.loading.gaussian import weighted
from jointrecon_torch.app.loading.grids import Grid, moved, spread
from jointrecon_torch.app.loading.lifelike import lifelike_counts
from jointrecon_torch.app.loading.simulated import TrueImage
from jointrecon_torch.model.channel import Channel
from jointrecon_torch.model.fidelities import Fidelity, Gaussian, Poisson
from jointrecon_torch.operators.blur import FWHM_PER_SIGMA, gaussian_blur
from jointrecon_torch.operators.pet.projector import PETProjector
from jointrecon_torch.operators.pet.scanners import ParallelScanner, RingScanner, Scanner
from jointrecon_torch.simulation import poisson_data
from jointrecon_torch.tensors import check_broadcasts, check_nonnegative, safe_divide

_log = logging.getLogger(__name__)


def has_own_grid(table: PET) -> bool:
    """Otherwise the projector works on the grid of the other channels."""
    return bool(table.shape or table.simulate or table.attenuation)


def build_pet(table: PET, files: Files, subject: TrueImage | None, shared: Grid | None) -> tuple[Channel, Grid]:
    """The channel that a config describes, on its own grid or else on the `shared` one."""
    contents = None if table.data is None else files.read(table.data)
    if isinstance(contents, io.KSpace):
        raise ValueError('the data are k-space. Use type = "mri".')
    header = contents if isinstance(contents, io.Sinogram) else None
    scanner = _scanner(table, header)
    mu, mu_grid = (None, None) if table.attenuation is None else files.image(table.attenuation)
    if table.shape and not subject:
        grid = files.placed(Grid.of(table.shape), table)
    else:
        grid = subject.grid if subject else files.placed(mu_grid or shared or _grid_of(header, table), table)
    if grid.voxel_size is None:
        raise ValueError("the projector needs voxel_size, in mm.")
    apart = header.plane_spacing if header and len(grid.shape) == 3 else None
    if apart and not math.isclose(apart, grid.spacing[0], rel_tol=0.01):
        raise ValueError(f"the planes are {apart:g} mm apart, but the image has {grid}.")

    # Everything is checked before the projector is built, since that can take a while.
    shape = (*grid.shape[:-2], scanner.views, scanner.bins)
    counts = None if contents is None else _counts(files.tensor(contents.array, "the sinogram"), shape, table)
    factors = torch.from_numpy(scanner.detected()).to(files.precision)
    for factor in table.factors or ():
        factors = factors * _like_sinogram(files.array(factor), shape, "factors")
    background = _background(table, files, (factors > 0).expand(shape))
    if subject is not None and subject.head is not None:
        scan = lifelike_counts(subject.head, table, scanner)
        counts, factors, background = (t.to(files.precision) for t in (scan.counts, scan.factors, scan.background))
    if mu is not None and mu_grid is not None:
        with about("attenuation"):
            mu = moved(mu, mu_grid, grid) / (10 if table.attenuation_units == "1/cm" else 1)
    fwhm = spread(table.fwhm, len(grid.shape), "fwhm")
    projector = PETProjector(scanner, grid.shape, grid.spacing, fwhm, factors, mu).to(files.precision)
    if counts is None:
        assert subject is not None and table.simulate is not None and table.simulate.counts is not None
        counts, scale = poisson_data(projector, subject.image, table.simulate.counts, background, table.simulate.seed)
        projector.factors = projector.factors * scale
    _check_gaps(counts, scanner)
    return Channel(projector, _fidelity(counts, background, factors > 0, table, files), table.nonnegative), grid


def _scanner(table: PET, header: io.Sinogram | None) -> Scanner:
    if table.scanner is not None:
        makers: dict[str, Callable[..., Scanner]] = {
            "mmr": RingScanner.mmr,
            "ring": RingScanner,
            "parallel": ParallelScanner,
        }
        make = makers[table.scanner.kind]
        with about("scanner"):
            return make(**checked_keywords(make, {k: v for k, v in table.scanner if v is not None and k != "kind"}))
    if header is not None:
        views, bins = header.array.shape[-2:]
        if header.arc_corrected and header.bin_size:
            return ParallelScanner(views, bins, header.bin_size, math.degrees(header.angles[0]))
        if not header.arc_corrected and header.ring_radius and header.detectors == 2 * views:
            if header.angles[0]:
                _log.warning("The image is turned by the first view's %.3g°.", math.degrees(header.angles[0]))
            return RingScanner(header.ring_radius, 2 * views, bins)
        raise ValueError("the header lacks the scanner's geometry, or views are merged (mashed). Give scanner.")
    raise ValueError('the key scanner is missing: "mmr", or a table of kind "ring" or "parallel".')


def _grid_of(header: io.Sinogram | None, table: PET) -> Grid:
    """One pixel for each bin."""
    if header is None or not header.bin_size:
        raise ValueError("needs the image's shape and voxel_size, here or in [grid].")
    planes, _, bins = header.array.shape
    sizes = [header.plane_spacing or header.bin_size, header.bin_size, header.bin_size]
    return Grid.of((planes, bins, bins), sizes) if planes > 1 else Grid.of((bins, bins), sizes[1:])


def _counts(counts: Tensor, shape: tuple[int, ...], table: PET) -> Tensor:
    if counts.squeeze().shape != tuple(n for n in shape if n > 1):
        raise ValueError(
            f"the sinogram has the shape {tuple(counts.shape)}, but the scanner and the image need {shape}: "
            "([planes,] views, bins)."
        )
    if counts.is_complex():
        raise ValueError('the sinogram is complex. For k-space use type = "mri".')
    negative = bool((counts < 0).any())
    if table.fidelity != "gaussian" and (negative or (table.fidelity is None and (counts % 1).any())):
        raise ValueError(
            f"the sinogram has {'negative' if negative else 'fractional'} values, so it is corrected. "
            'Give the raw counts, or set fidelity = "gaussian" for a weighted Gaussian fidelity.'
        )
    return counts.reshape(shape)


def _like_sinogram(values: Tensor, shape: tuple[int, ...], name: str) -> Tensor:
    values = values.squeeze(0) if values.ndim > len(shape) else values
    check_nonnegative(values, name)
    check_broadcasts(values, shape, name)
    return values


def _smoothed(sinogram: Tensor, detected: Tensor, fwhm: float) -> Tensor:
    """The local mean in each plane over the bins that detect, so that gaps and edges do not darken it."""
    sigmas, weights = [fwhm / FWHM_PER_SIGMA] * 2, detected.to(sinogram.dtype)
    return safe_divide(gaussian_blur(sinogram * weights, sigmas), gaussian_blur(weights, sigmas)) * weights


def _background(table: PET, files: Files, detected: Tensor) -> Tensor:
    """The expected randoms and scatter."""
    if table.delayeds is not None and table.randoms is not None:
        raise ValueError("delayeds estimate the randoms, so give only one of the two.")
    total = files.array(0.0)
    for name in ("randoms", "scatter", "delayeds"):
        if (source := getattr(table, name)) is not None:
            part = _like_sinogram(files.array(source), tuple(detected.shape), name) * detected
            total = total + (_smoothed(part, detected, table.delayeds_fwhm) if name == "delayeds" else part)
    return total


def _check_gaps(counts: Tensor, scanner: Scanner) -> None:
    if counts[..., ~torch.from_numpy(scanner.detected())].any():
        raise ValueError("there are counts in the scanner's gaps. If the gaps were filled in, do not model them.")
    gaps = ~torch.from_numpy(RingScanner.mmr(gaps=True).detected())
    if scanner == RingScanner.mmr() and counts.sum() > 1000 and not counts[..., gaps].any():
        raise ValueError('the gaps of the mMR hold no counts. Use scanner = {kind = "mmr", gaps = true}.')


def _fidelity(counts: Tensor, background: Tensor, detected: Tensor, table: PET, files: Files) -> Fidelity:
    if table.fidelity != "gaussian":
        if table.variance is not None:
            raise ValueError('variance needs fidelity = "gaussian".')
        return Poisson(counts, background)
    if table.variance is not None:
        return weighted(counts - background, table, files)
    # The variance of counts goes with their mean. The floor stands for what the corrections have added.
    mean = _smoothed(counts, detected.expand_as(counts), 5.0).clamp(min=0)
    return Gaussian(counts - background, safe_divide(detected.to(mean.dtype), mean + 0.25 * mean.mean()))
