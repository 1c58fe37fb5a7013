"""A scanner together with the planes in which it is read out, and the grids on which it can project."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Self

import numpy as np
from torch import Tensor

from jointrecon_torch._core.tensors import Shape
from jointrecon_torch.data.contents import Sinogram
from jointrecon_torch.data.grids import Grid, spread
from jointrecon_torch.data.position import Placement, in_words
from jointrecon_torch.operators.base import LinearOperator
from jointrecon_torch.operators.pet.cylinder import CylindricalScanner
from jointrecon_torch.operators.pet.projector import PETProjector
from jointrecon_torch.operators.pet.scanners import ParallelScanner, RingScanner, Scanner
from jointrecon_torch.operators.resample import Resample

_NEARLY = 0.9
"""Voxels down to this share of the scanner's sampling are kept, such as the mMR's usual 2.086 mm for 2.088."""

_LEAST_PIXELS = 16
"""Across the default grid of a whole scanner, before it grows to hold the activity."""


@dataclass(frozen=True)
class Stack:
    """Direct planes, each of which sees one plane of the image.

    Attributes:
        scanner: One ring. Where views are mashed or turned, it is a `CylindricalScanner` of one ring.
        planes, plane_spacing: Their number and distance in mm, as far as they are known.
    """

    scanner: Scanner | CylindricalScanner
    planes: int | None = None
    plane_spacing: float | None = None

    def fitted(self, grid: Grid) -> "Stack":
        """The stack whose planes are the grid's."""
        if len(grid.shape) != 3:
            return replace(self, planes=1, plane_spacing=float(np.linalg.norm(grid.frame()[:3, 2])))
        if self.plane_spacing and not math.isclose(self.plane_spacing, grid.spacing[0], rel_tol=0.01):
            raise ValueError(f"the planes are {self.plane_spacing:g} mm apart, but the image has {grid}.")
        return replace(self, planes=grid.shape[0], plane_spacing=grid.spacing[0])

    @property
    def half_length(self) -> float:
        return (self.planes or math.inf) * (self.plane_spacing or math.inf) / 2

    @property
    def first_plane(self) -> float | None:
        """In mm from the centre, if that is known."""
        if self.planes == 1:
            return 0.0
        return -(self.planes - 1) / 2 * self.plane_spacing if self.planes and self.plane_spacing else None

    @property
    def radius(self) -> float:
        return self.scanner.radius

    def data_shape(self, grid: Grid) -> Shape:
        planes = (1, *grid.shape)[-3:-2] if isinstance(self.scanner, CylindricalScanner) else grid.shape[:-2]
        return (*planes, self.scanner.views, self.scanner.bins)

    def untimed(self) -> "Stack":
        return self

    def covering(self, grid: Grid, placement: Placement, voxel_size: Sequence[float] | None = None) -> Grid:
        """The projector's grid for images on `grid`: these planes, and in them all that `grid` reaches."""
        sizes = placement.voxels_of(grid)
        if voxel_size is not None:
            given = spread(voxel_size, 2 if self.planes == 1 and len(voxel_size) < 3 else 3, "voxel_size")
            sizes[-len(given) :] = given
        count, *across = placement.cover(grid, sizes, np.full(3, math.inf))
        planes = self.planes or count
        if planes == 1 and (len(grid.shape) == 2 or count > 1):
            return placement.grid(across, sizes[1:].tolist(), self.plane_spacing or sizes[0])
        if self.plane_spacing is None and planes != count and voxel_size is None:
            raise ValueError(f"nothing says how far apart the {planes} planes are. Give voxel_size.")
        if self.plane_spacing and not math.isclose(self.plane_spacing, sizes[0], rel_tol=0.01):
            sizes[0] = self.plane_spacing
        return placement.grid([planes, *across], sizes.tolist())

    def projector(
        self, grid: Grid, fwhm: Sequence[float] = (0.0,), factors: Tensor | None = None, mu: Tensor | None = None
    ) -> PETProjector:
        """`as_operator` makes it take images on `grid`."""
        shape, sizes, widths = grid.shape, grid.spacing, spread(fwhm, len(grid.shape), "fwhm")
        if not isinstance(scanner := self.scanner, CylindricalScanner):
            return PETProjector(scanner, shape, sizes, widths, factors, mu)
        shape, sizes, widths = (1, *shape)[-3:], (1.0, *sizes)[-3:], (0.0, *widths)[-3:]
        scanner = replace(scanner, rings=shape[0], ring_spacing=sizes[0])
        return PETProjector(scanner, shape, sizes, widths, factors, None if mu is None else mu.reshape(shape))


@dataclass(frozen=True)
class Bore:
    """A whole scanner, as far as grids depend on it. Its image may have any planes.

    Attributes:
        half_length, radius: In mm.
        sampling: The voxel size in mm that suits its crystals, along the planes, rows and columns.
        first_plane: The first ring's place, in mm from the centre.
    """

    half_length: float
    radius: float
    sampling: tuple[float, float, float]
    first_plane: float

    @classmethod
    def of(cls, positions: np.ndarray) -> "Bore":
        """Of crystals that may lie anywhere, `(n, 3)` in mm from the centre."""
        from scipy.spatial import KDTree

        points = np.unique(positions, axis=0)
        pitch, last = float(np.median(KDTree(points).query(points, 2)[0][:, 1])), float(points[:, 0].max())
        return cls(last + pitch / 2, float(np.linalg.norm(points[:, 1:], axis=1).max()), (pitch / 2,) * 3, -last)

    @property
    def plane_spacing(self) -> float:
        return self.sampling[0]

    def fitted(self, grid: Grid) -> Self:
        if len(grid.shape) != 3:
            raise ValueError(f"a whole scanner sees a volume (planes, rows, columns), but the image has {grid}.")
        return self

    def least_grid(self, voxel_size: Sequence[float] | None = None) -> Grid:
        """A narrow grid as long as the scanner, which is to grow until it holds the activity. Sizes are in mm."""
        sizes = spread(voxel_size or self.sampling, 3, "voxel_size")
        planes = max(math.ceil(2 * self.half_length / sizes[0] - 1.001), 1)
        return Grid.of((planes, _LEAST_PIXELS, _LEAST_PIXELS), sizes)

    def covering(self, grid: Grid, placement: Placement, voxel_size: Sequence[float] | None = None) -> Grid:
        """The projector's grid for images on `grid`. Voxels finer than the scanner's sampling would only cost time."""
        sizes = placement.voxels_of(grid)
        sizes = np.where(sizes < _NEARLY * np.array(self.sampling), self.sampling, sizes)
        if voxel_size is not None:
            sizes = np.array(spread(voxel_size, 3, "voxel_size"))
        reach = np.array([self.half_length, self.radius, self.radius])
        return placement.grid(placement.cover(grid, sizes, reach), sizes.tolist())


@dataclass(frozen=True)
class Cylinder(Bore):
    """A whole scanner that has a sinogram."""

    scanner: CylindricalScanner

    @classmethod
    def around(cls, scanner: CylindricalScanner) -> "Cylinder":
        width, apart = scanner.bin_size or scanner.radius * math.sin(math.pi / scanner.detectors), scanner.ring_spacing
        half = scanner.rings * apart / 2
        return cls(half, scanner.radius, (apart / 2, width, width), apart / 2 - half, scanner)

    def data_shape(self, grid: Grid) -> Shape:
        return self.scanner.data_shape

    def untimed(self) -> "Cylinder":
        """Without time of flight, on which neither attenuation nor randoms depend."""
        return replace(self, scanner=replace(self.scanner, tof_bins=1))

    def projector(
        self, grid: Grid, fwhm: Sequence[float] = (0.0,), factors: Tensor | None = None, mu: Tensor | None = None
    ) -> PETProjector:
        return PETProjector(self.scanner, grid.shape, grid.spacing, spread(fwhm, 3, "fwhm"), factors, mu)


Readout = Stack | Bore
Binning = Stack | Cylinder
"""The readouts that have a sinogram."""


def as_operator(projector: PETProjector, grid: Grid) -> LinearOperator:
    """The projector for images on `grid`, if it has had to take a slice as a volume of one plane."""
    if projector.shape == grid.shape:
        return projector
    lift = Resample(grid.shape, np.eye(4), projector.shape, np.eye(4)[:, [2, 0, 1, 3]])
    return projector @ lift.to(projector.factors.dtype)


def ring_of(header: Sinogram) -> Scanner | CylindricalScanner:
    """The lines within one of a header's direct planes."""
    views, bins = header.array.shape[-2:]
    if header.arc_corrected and header.bin_size:
        return ParallelScanner(views, bins, header.bin_size, math.degrees(header.angles[0]))
    radius, detectors = header.ring_radius, header.detectors
    if header.arc_corrected or not radius or not detectors or detectors % (2 * views):
        raise ValueError("the header lacks the scanner's geometry. Give scanner.")
    gaps, mashing = header.scanner.gap_period if header.scanner else None, detectors // (2 * views)
    # The first angle is that of the middle one of the views that are summed.
    offset = round(math.degrees(header.angles[0] - (mashing - 1) * math.pi / detectors), 9)
    if mashing == 1 and not offset:
        return RingScanner(radius, detectors, bins, gaps)
    return CylindricalScanner(
        radius, detectors, bins, 1, 1.0, max_ring_difference=0, mashing=mashing, view_offset=offset, gap_period=gaps
    )


def grid_of(header: Sinogram) -> Grid:
    """For direct planes whose bins have a size: one pixel for each bin."""
    assert header.bin_size
    planes, _, bins = header.array.shape
    sizes = (header.plane_spacing or header.bin_size, header.bin_size, header.bin_size)
    return Grid.of((planes, bins, bins), sizes) if planes > 1 else Grid.of((bins, bins), sizes[1:])


def check_overlap(placement: Placement, readout: Readout, grid: Grid, name: str) -> None:
    """Refuse an image that lies wholly outside the scanner."""
    (low, high), radius = placement.span_of(grid), readout.radius
    if (np.maximum(low, -high) >= [readout.half_length, radius, radius]).any():
        raise ValueError(
            f"{name}, centred at {in_words(grid.centre)}, lies outside the scanner, centred at "
            f"{in_words(placement.centre)}. Give scanner_centre in the coordinates of that image."
        )
