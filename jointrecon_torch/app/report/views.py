"""Which planes of an image the report shows, which way up, and in which colours."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from jointrecon_torch._core.pictures import png_uri
from jointrecon_torch.data.grids import Grid

_ACROSS = ("sagittal", "coronal", "axial")


@dataclass(frozen=True)
class View:
    """A plane whose `rows` and `columns` are each (axis, direction), at `index` along the remaining axis."""

    label: str
    rows: tuple[int, int]
    columns: tuple[int, int]
    index: int
    aspect: float
    """Width over height, in mm."""

    def of(self, image: np.ndarray) -> np.ndarray:
        plane = np.moveaxis(image, (self.rows[0], self.columns[0]), (0, 1))[:: self.rows[1], :: self.columns[1]]
        return plane if plane.ndim == 2 else plane[..., self.index]

    def place(self, voxel: Sequence[int], shape: Sequence[int]) -> tuple[float, float] | None:
        """A voxel's distances from the picture's top and left, as shares of its size. None if it is off the plane."""
        shown = (self.rows[0], self.columns[0])
        if any(index != self.index for axis, index in enumerate(voxel) if axis not in shown):
            return None
        top, left = (0.5 + way * ((voxel[axis] + 0.5) / shape[axis] - 0.5) for axis, way in (self.rows, self.columns))
        return top, left


@dataclass(frozen=True)
class Panel:
    title: str
    values: np.ndarray
    limits: tuple[float, float]
    colours: str = "grey"
    note: str = ""
    outlined: np.ndarray | None = None

    def picture(self, view: View) -> str:
        mask = None if self.outlined is None else view.of(self.outlined)
        return png_uri(view.of(self.values), *self.limits, self.colours, mask)


def views_of(grid: Grid, through: Sequence[int] | None = None) -> list[View]:
    """A 2D image, or a volume's three planes `through` a voxel, by default the central one.

    With an affine they lie as radiologists expect.
    """
    ndim, extent = len(grid.shape), np.multiply(grid.shape, grid.spacing)
    axes, names = [(axis, 1) for axis in range(ndim)], [f"axis {axis}" for axis in range(ndim)]
    if grid.affine is not None:
        from nibabel.orientations import io_orientation

        # Top to bottom, front to back, and the patient's right to left: each against its axis of RAS.
        pointing = io_orientation(grid.affine).astype(int)[:ndim]
        axes = [(int(axis), -int(pointing[axis, 1])) for axis in np.argsort(-pointing[:, 0])]
        names = [_ACROSS[world] for world, _ in pointing]
    if ndim == 2:
        return [View("", axes[0], axes[1], 0, extent[axes[1][0]] / extent[axes[0][0]])]
    views = []
    for axis, _ in axes:
        rows, columns = (pair for pair in axes if pair[0] != axis)
        if grid.affine is None and extent[rows[0]] > 2 * extent[columns[0]]:
            rows, columns = columns, rows  # A thin stack of slices would otherwise fill the page's height.
        index = grid.shape[axis] // 2 if through is None else through[axis]
        views.append(View(f"{names[axis]}, plane {index}", rows, columns, index, extent[columns[0]] / extent[rows[0]]))
    return (
        views if grid.affine is not None else sorted(views, key=lambda view: -view.of(np.empty(grid.shape, bool)).size)
    )
