"""The sinograms that go with the counts: efficiencies, randoms and scatter."""

import torch
from torch import Tensor

from jointrecon_torch import io
from jointrecon_torch._core.tensors import Shape, check_broadcasts, check_nonnegative, safe_divide
from jointrecon_torch.app.config.keys import Source, about
from jointrecon_torch.app.config.schema import PET
from jointrecon_torch.app.loading.files import Files
from jointrecon_torch.app.loading.pet.readout import Binning, Cylinder
from jointrecon_torch.operators.blur import FWHM_PER_SIGMA, gaussian_blur


def normalisation_of(table: PET, files: Files) -> io.Normalisation | None:
    if table.normalisation is None:
        return None
    if not isinstance(contents := files.read(table.normalisation), io.Normalisation):
        raise ValueError(
            f"{table.normalisation.file} is not a normalisation of components. A sinogram of efficiencies goes "
            "into factors."
        )
    return contents


def given_factors(table: PET, files: Files, shape: Shape) -> Tensor:
    """The product of the key `factors`. It broadcasts to `shape`."""
    product = files.array(1.0)
    for factor in table.factors or ():
        product = product * like_sinogram(factor, files, shape, "factors")
    return product


def factors_of(table: PET, files: Files, readout: Binning, shape: Shape) -> Tensor:
    """What multiplies the line integrals, apart from the attenuation. It is 0 in the gaps."""
    factors = torch.from_numpy(readout.scanner.detected()) * given_factors(table, files, shape)
    with about("normalisation"):
        if (normalisation := normalisation_of(table, files)) is not None:
            assert isinstance(readout, Cylinder)
            return torch.from_numpy(normalisation.sinogram(readout.scanner)).to(files.precision).mul_(factors)
    return factors


def background_of(table: PET, files: Files, readout: Binning, detected: Tensor, randoms: io.Randoms | None) -> Tensor:
    """The expected randoms and scatter in the `detected` bins. `randoms` come from the data's own delayed events."""
    total, shape = files.array(0.0), tuple(detected.shape)
    if randoms is not None:
        assert isinstance(readout, Cylinder)
        total = torch.from_numpy(randoms.sinogram(readout.scanner)).to(files.precision).mul_(detected)
    for name in ("randoms", "scatter", "delayeds"):
        if (source := getattr(table, name)) is None:
            continue
        part = like_sinogram(source, files, shape, name)
        if len(shape) == 4 and part.ndim and (part.ndim < 4 or len(part) == 1):
            if name == "scatter":
                raise ValueError(f"scatter differs with the time of flight, so it needs the data's shape, {shape}.")
            part = part / shape[0]  # Randoms have no time of flight, so each of its bins gets an equal share.
        part = part * detected
        total = total + (_expected(part, detected, table, readout) if name == "delayeds" else part)
    return total


def like_sinogram(source: Source | float, files: Files, shape: Shape, name: str) -> Tensor:
    """A number or a file's values, which are at least 0 and broadcast to `shape`."""
    values = files.array(source)
    values = values.squeeze(0) if values.ndim > len(shape) else values
    check_nonnegative(values, name)
    check_broadcasts(values, shape, name)
    return values


def smoothed(sinogram: Tensor, detected: Tensor, fwhm: float) -> Tensor:
    """The local mean in each plane over the bins that detect, so that gaps and edges do not darken it."""
    sigmas, result = [fwhm / FWHM_PER_SIGMA] * 2, torch.empty_like(sinogram, memory_format=torch.contiguous_format)
    # A few planes at a time, since the blur's copies of a whole scanner's sinogram would take gigabytes.
    parts = (t.reshape(-1, *sinogram.shape[-2:]).split(32) for t in (result, sinogram, detected.expand_as(sinogram)))
    for target, planes, live in zip(*parts, strict=True):
        weights = live.to(planes.dtype)
        target.copy_(safe_divide(gaussian_blur(planes * weights, sigmas), gaussian_blur(weights, sigmas)) * weights)
    return result


def _expected(delayeds: Tensor, detected: Tensor, table: PET, readout: Binning) -> Tensor:
    """The randoms. A whole scanner's planes each hold too few events to smooth, so its crystals' singles are fitted."""
    if not isinstance(readout, Cylinder) or readout.scanner.bin_size is not None:
        return smoothed(delayeds, detected, table.delayeds_fwhm)
    scanner, bins = readout.untimed().scanner, readout.scanner.tof_bins
    counts = delayeds.sum(0) if bins > 1 else delayeds
    return torch.from_numpy(io.Randoms.from_sinogram(scanner, counts.numpy()).sinogram(scanner)) * detected / bins
