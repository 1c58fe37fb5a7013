"""What the values of a sinogram's factors say about the convention that they follow."""

import numpy as np
import torch
from torch import Tensor

from jointrecon_torch._core.tensors import safe_divide
from jointrecon_torch.operators.pet.cylinder import CylindricalScanner
from jointrecon_torch.physics.pet.events import EventList
from jointrecon_torch.physics.pet.readout import Cylinder
from jointrecon_torch.physics.pet.scan import Scan

_LEAST_PLANES, _MAJORITY = 5, 0.75
"""So many planes must have counts, and this share of them must agree, to tell how the factors count ring pairs."""

_LEAST_COUNTS = 100
"""In a plane. Fewer are too noisy to tell five ring pairs from six."""


def inverted(factors: Tensor) -> Tensor:
    """Efficiencies from correction factors, or the reverse. A 0 marks a bin without detectors in both."""
    return safe_divide(torch.ones((), dtype=factors.dtype), factors)


def undo_attenuation(factors: Tensor) -> bool:
    """Whether factors `(..., views, bins)` look like exp(+∫μ): 1 on lines that miss the body, and above on others."""
    if factors.ndim < 2 or ((factors > 0) & (factors < 0.99)).any():
        return False
    planes = factors.reshape(-1, *factors.shape[-2:])
    means = planes.mean(0)[planes.amin(0) > 0]
    return len(means) > 0 and float(means.min()) < 1.005 and 1.1 < float(means.max()) < 1e4


def vary_in_plane(factors: Tensor) -> bool:
    """Whether any plane of `(..., views, bins)` has more than one value."""
    return factors.ndim > 1 and bool((factors != factors[..., :1, :1]).any())


def lines_per_bin(scan: Scan) -> list[Tensor]:
    """Factors whose product is the number of lines that the projector sums in a bin; none if that is always 1."""
    if not isinstance(scanner := getattr(scan.readout, "scanner", None), CylindricalScanner):
        return []
    return [torch.from_numpy(n).to(scan.factors.dtype).clamp(min=1) for n in scanner.lines_per_bin() if n.max() > 1]


def factors_count_lines(scan: Scan) -> bool | None:
    """Whether the factors alone explain how the counts go up and down with the ring pairs of the direct planes.

    With a span, those have more and fewer pairs in turn, which no activity does. None if the counts do not tell.
    """
    if not isinstance(scan.readout, Cylinder) or scan.readout.scanner.segments[0] == (0, 0):
        return None
    planes = scan.readout.scanner.segment_sizes[0]

    def totals(values: Tensor) -> np.ndarray:
        direct = values.expand(scan.shape)[..., :planes, :, :]
        return np.asarray(direct.sum((-2, -1)).reshape(-1, planes).sum(0).double().numpy())

    pairs, factors = scan.readout.scanner.lines_per_bin()[0].ravel()[:planes], totals(scan.factors)
    if isinstance(scan.counts, EventList):  # Its events are those of all ring pairs.
        trues = _LEAST_COUNTS * pairs
    else:
        trues = totals(scan.counts) - totals(scan.background)
    usable = (trues >= max(_LEAST_COUNTS, 0.1 * trues.max())) & (factors > 0)
    ripple = np.diff(np.log(np.where(usable, trues, np.nan) / np.where(usable, factors, 1)), 2)
    expected = np.diff(np.log(pairs), 2)
    telling = np.isfinite(ripple) & (abs(expected) > 0.05)
    if telling.sum() < _LEAST_PLANES:
        return None
    flat = float((ripple[telling] / expected[telling] < 0.5).mean())
    return None if 1 - _MAJORITY < flat < _MAJORITY else flat >= _MAJORITY
