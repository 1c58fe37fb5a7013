"""A procedural head with a thin, folded cortex. Lengths are in mm; z points up, y backwards and x across.

Each point's tissue follows from its coordinates alone. A slice is therefore a true section of the volume, with
cortex cut at every angle, and costs no more than its own pixels. The sizes are an adult's, and the folds' constants
were set by eye beside BrainWeb's anatomical models.
"""

import math
from collections.abc import Sequence

import numpy as np
import torch
from torch import Tensor

from jointrecon_torch.simulation.lifelike.fields import plane_waves
from jointrecon_torch.simulation.lifelike.tissues import Tissue

FIELD_OF_VIEW = (184.0, 224.0, 184.0)
"""A box that holds the largest head."""

HEIGHTS = (-40.0, 55.0)
"""Slices between these heights above the thalamus have enough brain to be of use."""

_CRANIAL_CAVITY = (72.0, 90.0, 69.0)
_CORTEX = 2.6

# Deep structures, mirrored in x. Each is a tube through the points (z, y, x, radius); later ones lie on top.
_DEEP_WHITE = [(3, -30, 8, 10), (3, -8, 15, 18), (4, 14, 13, 19), (5, 30, 9, 12)]
_STRUCTURES: list[tuple[Tissue, list[tuple[float, ...]]]] = [
    (Tissue.GREY, [(-5, -23, 12, 5), (1, -18, 12, 6.5), (11, -5, 14, 4.5), (18, 14, 17, 2.5)]),  # caudate nucleus
    (Tissue.GREY, [(-3, -16, 22, 4), (-1, -5, 26, 5.5), (0, 4, 28.5, 4), (0, 13, 30, 2)]),  # putamen
    (Tissue.MIXED, [(-4, -7, 18, 2.5), (-4, 3, 22, 2.5)]),  # pallidum
    (Tissue.MIXED, [(0, 1, 6, 5), (0, 10, 9, 8.5), (0, 18, 13, 7.5)]),  # thalamus
    (Tissue.GREY, [(0, 3, 4, 3), (0, 13, 6, 4.5), (0, 21, 12, 3.5)]),  # its medial nuclei
    (Tissue.GREY, [(-22, -4, 24, 6), (-16, 14, 27, 5), (-7, 28, 22, 3)]),  # hippocampus
    (Tissue.CSF, [(-1, -33, 14, 2), (2, -26, 7, 3.5), (5, -13, 3.5, 4.5), (17, 4, 7, 5.5), (14, 24, 16, 5)]),
    (Tissue.CSF, [(14, 24, 16, 5), (2, 32, 22, 5), (-1, 41, 24, 3), (-1, 52, 21, 1)]),  # the lateral ventricle's horn
    (Tissue.CSF, [(-2, -5, 0, 1.5), (-2, 12, 0, 1.8), (-2, 25, 0, 3.5)]),  # third ventricle
]

_POINTS_AT_ONCE = 2**18
"""Keeps a volume's many intermediate arrays small."""


def head_tissues(axes: Sequence[Tensor], seed: int | Sequence[int]) -> Tensor:
    """The `Tissue` at each point of the grid that the coordinates `axes` = (z, y, x) span, as uint8."""
    tissues = torch.zeros([len(axis) for axis in axes], dtype=torch.uint8)
    planes, rows, columns = (
        torch.nonzero(axis.abs() < extent / 2)[:, 0] for axis, extent in zip(axes, FIELD_OF_VIEW, strict=True)
    )
    if len(planes) and len(rows) and len(columns):
        for chunk in planes.split(max(1, _POINTS_AT_ONCE // (len(rows) * len(columns)))):
            # Each chunk draws the same random numbers, and so is a part of the same head.
            head = _Head((axes[0][chunk], axes[1][rows], axes[2][columns]), np.random.default_rng(seed))
            tissues[chunk[:, None, None], rows[:, None], columns] = head.tissues()
    return tissues


class _Head:
    """One person's head on a grid. `depth` is the distance inwards from the skull."""

    def __init__(self, axes: Sequence[Tensor], random: np.random.Generator) -> None:
        self.axes, self.random = axes, random
        sizes = random.uniform(0.95, 1.03, 3)
        grid = torch.meshgrid(list(axes), indexing="ij")
        self.points = [axis / size + 0.8 * self.waves(75) for axis, size in zip(grid, sizes, strict=True)]
        z, y, x = self.points
        # An egg, wider at the back, and a little squarer than an ellipsoid.
        egg = (z / _CRANIAL_CAVITY[0], y / _CRANIAL_CAVITY[1], x / (_CRANIAL_CAVITY[2] + 0.07 * y))
        self.radius = (torch.stack(egg).abs().pow(2.2).sum(0) ** (1 / 2.2)).clamp(min=1e-3)
        self.depth = (1 / self.radius - 1) * (z**2 + y**2 + x**2).sqrt().clamp(min=0.1)
        # With age the ventricles and the sulci widen.
        self.atrophy = random.uniform(0, 1)

    def tissues(self) -> Tensor:
        z, y, x = self.points
        skull = 6.5 + 0.7 * self.waves(50)
        temple = 5 * torch.exp(-(((y + 12) / 45) ** 2) - ((z + 10) / 35) ** 2)
        scalp = skull + temple + 5 + 0.5 * self.waves(45)
        below_pia = self.below_pia()
        layers = [
            (Tissue.FAT, self.depth > -scalp),
            (Tissue.MUSCLE, self.depth > -skull - temple),
            (Tissue.BONE, self.depth > -skull),
            (Tissue.MARROW, (self.depth + skull / 2).abs() < 0.7 + 0.7 * self.waves(22)),
            (Tissue.CSF, self.depth > 0),
            (Tissue.GREY, below_pia > 0),
            (Tissue.WHITE, below_pia > _CORTEX + 0.35 * self.waves(30) + 0.25 * self.waves(7)),
        ]
        tissues = torch.zeros(z.shape, dtype=torch.uint8)
        for tissue, where in layers:
            tissues.masked_fill_(where, tissue)

        inner = (z.abs() < 32) & (y.abs() < 58) & (x.abs() < 38)
        mirrored = torch.stack([z[inner], y[inner], x[inner].abs()], -1)
        roughness, deep = 0.45 * self.waves(9)[inner], tissues[inner]
        for tissue, path in _STRUCTURES:
            margin = 1.8 * self.atrophy - 0.5 + 0.3 * roughness if tissue == Tissue.CSF else roughness
            deep.masked_fill_(_tube(mirrored, path) < margin, tissue)
        tissues[inner] = deep
        return tissues

    def below_pia(self) -> Tensor:
        """The distance inwards from the brain's folded surface."""
        z, y, x = (axis + 1.9 * self.waves(23) + 0.7 * self.waves(11) for axis in self.points)
        side = x.abs()
        # Sulci follow the zeros of a random wave on the surface, and drift as they run towards the centre.
        surface = [axis / self.radius**0.75 for axis in (z, y, x)]
        sulci = _sheet(self.to_zeros(surface, 29), self.depth - 23 - 5 * self.waves(45))
        medial = _sheet(self.to_zeros([z, y, 0.3 * x], 28), side - 11 - 4 * self.waves(35))
        midline = (0.7 * self.points[2] + 0.3 * x).abs() - 0.3
        # The lateral fissure opens onto the insula.
        insula = _sheet(side - 41 + (y + 3) ** 2 / 130, torch.hypot(y + 3, 1.4 * z) - 23) - 0.3
        lateral = _sheet((y + 1.6 * z + 0.25 * side + 2) / 1.9, torch.maximum(41 - side, z.abs() - 22)) - 0.3
        # A soft minimum rounds the crowns of the gyri.
        distances = torch.stack([sulci, medial, midline, insula, lateral, self.depth - 1.5 - 0.4 * self.waves(15)])
        distance = -0.8 * torch.logsumexp(distances / -0.8, 0)
        # Half the width of a sulcus. Where it is below 0, the two banks touch.
        gap = 0.2 + 0.4 * self.atrophy + 0.35 * self.waves(28)
        core = _tube(torch.stack([z, y, side], -1), _DEEP_WHITE)
        return distance - gap + (4 - core).clamp(min=0)

    def wave_vectors(self, wavelength: float, count: int) -> tuple[np.ndarray, np.ndarray]:
        directions = self.random.normal(size=(count, 3))
        vectors = 2 * np.pi / wavelength * directions / np.linalg.norm(directions, axis=1, keepdims=True)
        return vectors, self.random.uniform(0, 2 * np.pi, count)

    def waves(self, wavelength: float) -> Tensor:
        """A random field of variance 1: plane waves of one wavelength in random directions."""
        return plane_waves(self.axes, *self.wave_vectors(wavelength, 24))

    def to_zeros(self, points: Sequence[Tensor], wavelength: float) -> Tensor:
        """About the distance to the zeros of such a field f: atan(k |f| / |∇f|) / k, exact for one wave."""
        vectors, phases = (torch.from_numpy(array).float() for array in self.wave_vectors(wavelength, 16))
        angles = torch.stack(list(points), -1) @ vectors.T + phases
        number = 2 * math.pi / wavelength
        return torch.atan2(number * angles.cos().sum(-1).abs(), (angles.sin() @ vectors).norm(dim=-1)) / number


def _sheet(across: Tensor, beyond: Tensor) -> Tensor:
    """The distance to a sheet that lies where `across` is 0, and ends where `beyond` turns positive."""
    return torch.hypot(across, beyond.clamp(min=0))


def _tube(points: Tensor, path: Sequence[Sequence[float]]) -> Tensor:
    """The signed distance of `points`, `(..., 3)`, to a tube of varying radius; negative inside."""
    nodes, distances = torch.tensor(path, dtype=torch.float32), []
    for start, change in zip(nodes, nodes.diff(dim=0), strict=False):
        offset = points - start[:3]
        along = (offset @ change[:3] / change[:3].square().sum()).clamp(0, 1)
        distances.append((offset - along[..., None] * change[:3]).norm(dim=-1) - start[3] - along * change[3])
    return torch.stack(distances).amin(0)
