"""Findings that only one of the two scans shows."""

import numpy as np
import torch
from torch import Tensor

from jointrecon_torch.simulation.lifelike.fields import FineGrid, centred_axes, smoothed
from jointrecon_torch.simulation.lifelike.tissues import Tissue

RADII = {"pet_lesion": 5.0, "mri_lesion": 5.0, "pet_small_lesion": 3.0, "pet_deficit": 14.0}
"""In mm. The hot lesions are above and near PET's resolution, and the deficit spans two or three gyri."""

DEFICIT = 0.65
"""The share of its uptake that the deficit keeps: a clear hypometabolism."""

MRI_LESION = 0.3
"""Between CSF and grey matter, as in the plain phantom."""

_CLEARANCE = 6.0
"""In mm between two lesions, more than PET's resolution, so that each is scored alone."""


def place_lesions(tissues: Tensor, grid: FineGrid, random: np.random.Generator, *, varied: bool) -> dict[str, Tensor]:
    """A fine mask for each of `RADII`: balls in white matter, and for the deficit the cortex within one.

    With `varied`, the radii are random too, and the hot lesions lie anywhere in the brain. In a volume, all
    are centred on the middle plane, so that one picture shows them.
    """
    grey, white = (grid.averaged(tissues == tissue) for tissue in (Tissue.GREY, Tissue.WHITE))
    axes = centred_axes(grid.coarse_shape, grid.coarse_voxel_size)
    height = []
    if tissues.ndim == 3:
        middle = len(grey) // 2
        grey, white, height = grey[middle], white[middle], [float(axes[0][middle])]
    points, spacing = torch.stack(torch.meshgrid(axes[-2:], indexing="ij"), -1), grid.coarse_voxel_size[-2:]
    # Deep nuclei have brain all around them, and the outer cortex has not.
    cortex = grey * (smoothed(grey + white, 8.0, spacing) < 0.7)
    room = torch.full_like(grey, torch.inf)

    masks = {}
    for name, usual in RADII.items():
        radius = usual * (random.uniform(0.6, 1.6) if varied else 1)
        # A smaller ball could slip between the centres of the voxels.
        radius = max(radius, 0.75 * max(spacing))
        home = cortex if name == "pet_deficit" else grey + white if varied and name != "mri_lesion" else white
        fit = smoothed(home, 0.7 * radius, spacing) * (room > radius + _CLEARANCE) * (home > 0)
        if not fit.any():
            raise ValueError(
                "The grid has too little grey and white matter for the lesions. "
                "Choose a slice with more brain, or a larger grid, or set lesions=False."
            )
        candidates = points[fit >= (0.7 if name == "pet_deficit" else 0.95) * fit.max()]
        centre = candidates[random.integers(len(candidates))]
        room = torch.minimum(room, (points - centre).norm(dim=-1) - radius)
        masks[name] = grid.distance([*height, *centre.tolist()], [radius] * tissues.ndim) <= 1
    masks["pet_deficit"] &= tissues == Tissue.GREY
    return masks
