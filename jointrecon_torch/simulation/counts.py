"""Counts for a PET scan whose model is given."""

from dataclasses import replace

from torch import Tensor

from jointrecon_torch.data.grids import Grid
from jointrecon_torch.operators.pet.projector import PETProjector
from jointrecon_torch.physics.pet.scan import Scan
from jointrecon_torch.simulation.noise import poisson_data


def scanned(scan: Scan, image: Tensor, grid: Grid, total: float, seed: int) -> tuple[Scan, PETProjector]:
    """The scan with counts drawn from `image`, which lies on the centred `grid`, and the projector that made them.

    `total` is the expected sum, background included. The scale that this takes is in the projector's factors, so that
    it reconstructs in the units of `image`. The scan's factors are without it.
    """
    projector = scan.projector(grid)
    counts, scale = poisson_data(projector, image, total, scan.background, seed)
    projector.factors = projector.factors * scale
    return replace(scan, counts=counts), projector
