"""Factors, filters and checks of a sinogram's values."""

from dataclasses import replace

import torch
from torch import Tensor

from jointrecon_torch._core.tensors import safe_divide
from jointrecon_torch.model.fidelities import Gaussian
from jointrecon_torch.operators.blur import FWHM_PER_SIGMA, gaussian_blur
from jointrecon_torch.operators.pet.cylinder import CylindricalScanner
from jointrecon_torch.operators.pet.scanners import RingScanner, Scanner
from jointrecon_torch.physics.pet.normalisation import Normalisation


def normalised(factors: Tensor, scanner: CylindricalScanner, *normalisations: Normalisation) -> Tensor:
    """`factors`, which broadcast to the scanner's `(planes, views, bins)`, times each bin's efficiencies."""
    for normalisation in normalisations:
        factors = torch.from_numpy(normalisation.sinogram(scanner)).to(factors.dtype).mul_(factors)
    return factors


def smoothed(sinogram: Tensor, detected: Tensor, fwhm: float) -> Tensor:
    """The local mean in each plane over the bins that detect, so that gaps and edges do not darken it.

    `sinogram` is `(..., views, bins)`, the mask `detected` broadcasts to it, and `fwhm` is in bins.
    """
    sigmas, result = [fwhm / FWHM_PER_SIGMA] * 2, torch.empty_like(sinogram, memory_format=torch.contiguous_format)
    # A few planes at a time, since the blur's copies of a whole scanner's sinogram would take gigabytes.
    parts = (t.reshape(-1, *sinogram.shape[-2:]).split(32) for t in (result, sinogram, detected.expand_as(sinogram)))
    for target, planes, live in zip(*parts, strict=True):
        weights = live.to(planes.dtype)
        target.copy_(safe_divide(gaussian_blur(planes * weights, sigmas), gaussian_blur(weights, sigmas)) * weights)
    return result


def gaussian_fidelity(counts: Tensor, background: Tensor, detected: Tensor) -> Gaussian:
    """For a sinogram that has been corrected, and so is not Poisson. The others broadcast to `counts`."""
    # The variance of counts goes with their mean. The floor stands for what the corrections have added.
    mean = smoothed(counts, detected, 5.0).clamp(min=0)
    return Gaussian(counts - background, safe_divide(detected.to(mean.dtype), mean + 0.25 * mean.mean()))


def is_fractional(counts: Tensor) -> bool:
    """Whether any value is not a whole number. It looks at a piece at a time, to make no copy."""
    return any(bool(part.frac().any()) for part in counts.reshape(-1).split(2**20))


def check_gaps(counts: Tensor, scanner: Scanner | CylindricalScanner) -> None:
    """Refuse counts `(..., views, bins)` that have other gaps than the scanner."""
    lit = counts.any(tuple(range(counts.ndim - 2))) if counts.ndim > 2 else counts != 0
    if lit[~torch.from_numpy(scanner.detected())].any():
        raise ValueError("there are counts in the scanner's gaps. If the gaps were filled in, do not model them.")
    whole = isinstance(scanner, CylindricalScanner) and replace(scanner, span=11) == CylindricalScanner.mmr()
    gaps = ~torch.from_numpy(RingScanner.mmr(gaps=True).detected())
    if (whole or scanner == RingScanner.mmr()) and counts.sum() > 1000 and not lit[gaps].any():
        raise ValueError('the gaps of the mMR hold no counts. Add gaps = true: scanner = {kind = "mmr", gaps = true}.')
