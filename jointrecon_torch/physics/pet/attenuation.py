"""The share of the photon pairs on each line that leave the body, from the whole μ-map."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor

from jointrecon_torch.data.grids import Grid, bounds, moved
from jointrecon_torch.data.position import Placement
from jointrecon_torch.operators.pet.lines import LineProjector
from jointrecon_torch.operators.pet.projector import PETProjector
from jointrecon_torch.operators.pet.scanners import ParallelScanner
from jointrecon_torch.physics.pet.readout import Binning, Readout

_SCANNER = Placement()

_ROUNDING = 0.01
"""In mm."""


@dataclass(frozen=True, eq=False)
class Attenuation:
    """A μ-map in 1/mm, on a grid whose affine leads to the scanner's own coordinates."""

    mu: Tensor
    grid: Grid

    def fits(self, readout: Readout, grid: Grid) -> bool:
        """Whether the centred `grid` holds all of the μ-map that the scanner's lines cross."""
        needed = np.minimum(abs(_SCANNER.span_of(self._body())).max(0), [readout.half_length, *[readout.radius] * 2])
        return bool((needed <= _SCANNER.span_of(grid)[1] + _ROUNDING).all())

    def whole(self, readout: Readout) -> tuple[Tensor, Grid]:
        """The μ-map on a centred grid that holds it."""
        grid = readout.covering(self._body(), _SCANNER)
        return moved(self.mu, self.grid, grid), grid

    def in_bins(self, readout: Binning) -> Tensor:
        """The survival in each bin of the sinogram, without time of flight."""
        mu, grid = self.whole(readout)
        return readout.untimed().projector(grid, mu=mu).factors

    def along_lines(self, readout: Readout) -> Callable[[np.ndarray, np.ndarray], Tensor]:
        """The survival as a function of the lines' ends, which are `(n, 3)` in mm from the scanner's centre."""
        mu, grid = self.whole(readout)
        # A projector refuses a map that is negative or in the wrong units, and one line costs nothing.
        PETProjector(ParallelScanner(1, 1, 1.0), grid.shape, attenuation=mu)
        return lambda start, end: torch.exp(-LineProjector(start, end, grid.shape, grid.spacing)(mu.float()))

    def _body(self) -> Grid:
        """The part of the grid that attenuates."""
        return self.grid.cropped(bounds((self.mu > 0).numpy())) if (self.mu > 0).any() else self.grid


def attenuated(
    readout: Binning, grid: Grid, fwhm: Sequence[float], factors: Tensor, attenuation: Attenuation | None
) -> PETProjector:
    """The projector on the centred `grid`. The bed and the coils attenuate too, though few grids reach them."""
    if attenuation is None:
        return readout.projector(grid, fwhm, factors)
    inner = _SCANNER.grid(grid.shape, grid.spacing, readout.plane_spacing)
    if attenuation.fits(readout, inner):
        return readout.projector(grid, fwhm, factors, moved(attenuation.mu, attenuation.grid, inner))
    return readout.projector(grid, fwhm, factors * attenuation.in_bins(readout))
