"""The tissues of a lifelike head, their properties, and how a user's labels become them."""

from collections.abc import Mapping
from enum import IntEnum

import numpy as np
import torch
from torch import Tensor

from jointrecon_torch.simulation.lifelike.fields import FineGrid


class Tissue(IntEnum):
    """`MIXED` is grey matter that many fibres cross, as in the thalamus."""

    AIR = 0
    CSF = 1
    GREY = 2
    WHITE = 3
    MIXED = 4
    FAT = 5
    MUSCLE = 6
    BONE = 7
    MARROW = 8


T1_WEIGHTED = {
    Tissue.CSF: 0.2,
    Tissue.GREY: 0.55,
    Tissue.WHITE: 0.85,
    Tissue.MIXED: 0.7,
    Tissue.FAT: 0.78,
    Tissue.MUSCLE: 0.5,
    Tissue.BONE: 0.1,
    Tissue.MARROW: 0.25,
}
"""The brain's levels are the plain phantom's. The scalp's overlap them, as they do in a real T1 image."""

_T1_RANGES = {
    Tissue.CSF: (0.07, 0.28),
    Tissue.GREY: (0.48, 0.66),
    Tissue.FAT: (0.5, 1.25),
    Tissue.MUSCLE: (0.35, 0.8),
    Tissue.BONE: (0.03, 0.14),
    Tissue.MARROW: (0.08, 0.5),
}
"""Beside white matter at its usual level, from one sequence and field strength to another."""

ATTENUATION = {**dict.fromkeys(set(Tissue) - {Tissue.AIR}, 0.0096), Tissue.BONE: 0.0151, Tissue.MARROW: 0.013}
"""In 1/mm at 511 keV: water, compact bone, and the spongy bone between the two."""

_BRAINWEB = dict(
    enumerate(["air", "csf", "grey", "white", "fat", "muscle", "fat", "bone", "csf", "fat", "csf", "marrow"])
)
"""Skin (6) and what surrounds fat (9) count as fat; vessels (8) and dura (10) as CSF."""


def random_contrast(random: np.random.Generator) -> dict[Tissue, float]:
    """The levels of another T1-weighted sequence."""
    levels = T1_WEIGHTED | {tissue: random.uniform(*limits) for tissue, limits in _T1_RANGES.items()}
    return levels | {Tissue.MIXED: (levels[Tissue.GREY] + levels[Tissue.WHITE]) / 2}


def painted(tissues: Tensor, levels: Mapping[Tissue, float]) -> Tensor:
    """The image that has each tissue's level, and 0 in those that `levels` lacks."""
    return torch.tensor([levels.get(tissue, 0.0) for tissue in Tissue], dtype=torch.float32)[tissues.int()]


def tissues_from_labels(
    labels: np.ndarray, label_size: tuple[float, ...], names: Mapping[int, str] | None, grid: FineGrid
) -> Tensor:
    """The tissue of the label nearest to each fine voxel, as uint8. The two grids share their centre."""
    # The small offset settles ties the same way along the whole axis.
    indices = [
        np.floor(axis.double().numpy() / size + n / 2 + 1e-3).astype(int)
        for axis, size, n in zip(grid.axes(), label_size, labels.shape, strict=True)
    ]
    inside = [(index >= 0) & (index < n) for index, n in zip(indices, labels.shape, strict=True)]
    values = labels[np.ix_(*(index[kept] for index, kept in zip(indices, inside, strict=True)))]
    tissues = np.zeros(grid.shape, dtype=np.uint8)
    tissues[np.ix_(*inside)] = looked_up(values, names)
    return torch.from_numpy(tissues)


def looked_up(labels: np.ndarray, names: Mapping[int, str] | None) -> np.ndarray:
    """Each label's `Tissue` as uint8, by the table `names` or else by BrainWeb's."""
    table = {0: "air", **(_BRAINWEB if names is None else names)}
    known = [tissue.name.lower() for tissue in Tissue]
    if wrong := [name for name in table.values() if name not in known]:
        raise ValueError(f"There is no tissue {wrong[0]!r}. Choose from {', '.join(known)}.")
    values, found = labels.astype(np.float32), np.full(labels.shape, len(Tissue), dtype=np.uint8)
    for label, name in table.items():
        # The scaling in a file can leave labels just off whole numbers.
        found[abs(values - label) < 0.05] = known.index(name)
    if (unknown := values[found == len(Tissue)]).size:
        raise ValueError(
            f'The label {unknown[0]:g} has no tissue. Give tissues={{label: "grey", ...}}, or --tissue for training.'
        )
    return found
