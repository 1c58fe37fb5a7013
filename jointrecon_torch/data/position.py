"""The scanner's place in the patient's space, and the grids that are centred on it."""

import itertools
from collections.abc import Sequence
from dataclasses import dataclass, field, replace

import numpy as np

from jointrecon_torch.data.contents import Image
from jointrecon_torch.data.grids import Grid

_ROUNDING = 1e-3
"""In voxels."""

_TOWARDS = {"R": (1, 0, 0), "L": (-1, 0, 0), "A": (0, 1, 0), "P": (0, -1, 0), "S": (0, 0, 1), "I": (0, 0, -1)}

_AXES = {
    "HFS": "IPL",
    "HFP": "IAR",
    "HFDL": "ILA",
    "HFDR": "IRP",
    "FFS": "SPR",
    "FFP": "SAL",
    "FFDL": "SLP",
    "FFDR": "SRA",
}
"""For DICOM's patient positions, where the planes (out of the bore), rows (down) and columns (right) run to."""


@dataclass(frozen=True, eq=False)
class Placement:
    """Where a scanner lies.

    Attributes:
        matrix: (4, 4), from mm along the scanner's planes, rows and columns, counted from its centre, to RAS.
        located: False if nothing states a position. `matrix` then leads to the `frame` of grids without an affine.
    """

    matrix: np.ndarray = field(default_factory=lambda: np.eye(4))
    located: bool = True

    @classmethod
    def of(cls, axes: np.ndarray, centre: np.ndarray, located: bool = True) -> "Placement":
        """From the unit vectors of planes, rows and columns, as the columns of `axes`, and the centre."""
        return cls(np.vstack([np.column_stack([axes, centre]) + 0.0, [0, 0, 0, 1]]), located)

    @classmethod
    def of_grid(cls, grid: Grid) -> "Placement":
        """The scanner whose image has this grid: `(planes, rows, columns)` or `(rows, columns)`, and centred."""
        frame, ndim = grid.frame(), len(grid.shape)
        if ndim == 1:
            raise ValueError(f"a PET image is (rows, columns) or (planes, rows, columns), not {grid.shape}.")
        axes = frame[:3, [2, 0, 1] if ndim == 2 else [0, 1, 2]]
        return cls.of(axes / np.linalg.norm(axes, axis=0), grid.centre, grid.affine is not None)

    @classmethod
    def with_origin(cls, axes: np.ndarray, height: float) -> "Placement":
        """The scanner on whose axis the origin of RAS lies, `height` mm along the planes from its centre."""
        return cls.of(axes, -height * axes[:, 0])

    @property
    def axes(self) -> np.ndarray:
        return self.matrix[:3, :3]

    @property
    def centre(self) -> np.ndarray:
        return self.matrix[:3, 3]

    def grid(self, shape: Sequence[int], voxel_size: Sequence[float], thickness: float | None = None) -> Grid:
        """A grid along the scanner's axes and about its centre. A slice has a `thickness`, by default a pixel's."""
        grid = Grid.of(shape, voxel_size)
        if not self.located or len(shape) == 1:
            return grid
        if len(shape) == 2:
            steps = self.axes[:, [1, 2, 0]] * [*grid.spacing, thickness or min(grid.spacing)]
        else:
            steps = self.axes * grid.spacing
        origin = self.centre - steps[:, : len(shape)] @ (np.array(shape) - 1) / 2
        return Grid(grid.shape, grid.voxel_size, Placement.of(steps, origin).matrix)

    def seen(self, grid: Grid) -> Grid:
        """The grid with an affine to the scanner's own coordinates, in which the scanner is `Placement()`."""
        return Grid(grid.shape, grid.spacing, np.linalg.solve(self.matrix, grid.frame()))

    def holding(self, image: Image) -> Image:
        """The image with the affine that it has in this scanner, if its file says where in a scanner it lies."""
        return image if image.in_scanner is None else replace(image, affine=self.matrix @ image.in_scanner)

    def turned_like(self, axes: np.ndarray) -> "Placement":
        """The placement with its axes exchanged and flipped so that they lie closest to `axes`."""
        cosines = axes.T @ self.axes
        order = _closest_axes(cosines)
        return Placement.of(self.axes[:, order] * np.sign(cosines[range(3), order]), self.centre, self.located)

    def voxels_of(self, grid: Grid) -> np.ndarray:
        """The grid's voxel size along those of its axes that are closest to the planes, rows and columns."""
        steps = self.seen(grid).frame()[:3, :3]
        sizes = np.linalg.norm(steps, axis=0)
        return sizes[_closest_axes(steps / sizes)]

    def height_of(self, point: np.ndarray) -> float:
        """How many mm along the planes a point in RAS lies from the centre."""
        return float((point - self.centre) @ self.axes[:, 0])

    def span_of(self, grid: Grid) -> np.ndarray:
        """`(2, 3)`: the least and the greatest mm that the grid reaches along the planes, rows and columns."""
        frame = self.seen(grid).frame()
        corners = np.array(list(itertools.product(*([-0.5, n - 0.5] for n in (*grid.shape, 1, 1)[:3]))))
        places = corners @ frame[:3, :3].T + frame[:3, 3]
        return np.array([places.min(0), places.max(0)])

    def cover(self, grid: Grid, voxel_size: np.ndarray, reach: np.ndarray) -> list[int]:
        """The shape `(planes, rows, columns)` of the centred grid that holds `grid`, up to `reach` mm from the centre.

        Each size is odd or even so that voxels coincide where they can, which spares an interpolation's blur.
        """
        counts = np.ceil(2 * np.minimum(abs(self.span_of(grid)).max(0), reach) / voxel_size - _ROUNDING).clip(min=1)
        odd = np.rint(2 * self.seen(grid).frame()[:3, 3] / voxel_size) % 2 == 0
        return [int(count) for count in counts + (counts % 2 != odd)]


def axes_of(orientation: str) -> np.ndarray:
    """The RAS directions of the planes, rows and columns, as the columns of a matrix."""
    return np.array([_TOWARDS[letter] for letter in _AXES[orientation]], float).T


def stir_heights(image: Image) -> tuple[float, float]:
    """For one of STIR's images, in mm along the planes from the scanner's centre: its origin, and its middle."""
    assert image.in_scanner is not None
    half = (len(image.array) - 1) / 2 * image.in_scanner[0, 0]
    return float(-half), round(float(image.in_scanner[0, 3] + half), 3)


def in_words(point: np.ndarray) -> str:
    """A point in RAS, for messages."""
    return f"RAS ({', '.join(f'{value:g}' for value in point.round(1) + 0.0)}) mm"


def _closest_axes(cosines: np.ndarray) -> list[int]:
    """For each row of a 3 × 3 matrix a column of its own, so that their magnitudes have the largest sum."""
    return list(max(itertools.permutations(range(3)), key=lambda order: abs(cosines[range(3), order]).sum()))
