"""Where tracers go. Activity is in arbitrary units, about 0 to 10."""

from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor

from jointrecon_torch.simulation.lifelike.fields import FineGrid
from jointrecon_torch.simulation.lifelike.tissues import Tissue, painted


@dataclass(frozen=True)
class Tracer:
    """A pattern of uptake.

    Attributes:
        grey, white, csf, scalp: The typical level of each tissue.
        lesion: The level of the hot lesions.
        variation: The relative standard deviation within a tissue.
        patches: Added to about half of the cortex, in regions that the MRI does not outline.
        nuclei: Added around the striatum, with soft borders.
        clouds: Added in soft blobs that take no notice of the tissues.
    """

    grey: float
    white: float
    csf: float
    scalp: float
    lesion: float
    variation: float = 0.12
    patches: float = 0.0
    nuclei: float = 0.0
    clouds: float = 0.0


TRACERS = {
    # The plain phantom's levels.
    "fdg": Tracer(grey=8.0, white=2.5, csf=0.5, scalp=1.2, lesion=10.0),
    # Like raclopride: the striatum has four to five times the level of the rest, which is nearly flat.
    "receptor": Tracer(grey=2.2, white=2.0, csf=1.0, scalp=0.7, lesion=8.0, variation=0.08, nuclei=8.0, clouds=0.5),
    # White matter binds these tracers in everyone. Cortex with plaques reaches or passes its level.
    "amyloid": Tracer(grey=3.0, white=6.0, csf=0.5, scalp=1.2, lesion=10.0, patches=4.0),
    # Like FET: a faint brain, as much in the scalp, and tumours at two to three times the brain's level.
    "amino-acid": Tracer(grey=3.6, white=2.7, csf=1.2, scalp=3.2, lesion=8.0, variation=0.1),
}

NAMES = (*TRACERS, "random")

_STRIATUM, _STRIATUM_RADII = (0.0, -11.0, 21.0), (14.0, 17.0, 12.0)
"""An ellipsoid around caudate nucleus and putamen, as (z, y, |x|) in mm from the centre of the brain."""


def random_tracer(random: np.random.Generator) -> Tracer:
    """A tracer from a family that spans the named ones, so that a network cannot learn one pattern by heart."""

    def sometimes(largest: float) -> float:
        return random.uniform(0, largest) * (random.random() < 0.4)

    # From twice as much in white matter as in grey, to over four times as much in grey.
    ratio, top = np.exp(random.uniform(-0.8, 1.5)), random.uniform(2, 8.5)
    grey, white = top * min(ratio, 1), top / max(ratio, 1)
    return Tracer(
        grey=grey,
        white=white,
        csf=min(grey, white) * random.uniform(0.05, 0.6),
        scalp=top * random.uniform(0.05, 0.6),
        lesion=random.uniform(top + 1.5, 12),
        variation=random.uniform(0.05, 0.22),
        patches=sometimes(10 - grey),
        nuclei=sometimes(11 - top),
        clouds=sometimes(10 - top),
    )


def uptake(tracer: Tracer, tissues: Tensor, grid: FineGrid, random: np.random.Generator) -> Tensor:
    """The activity in a healthy head, on the fine grid."""
    grey = painted(tissues, {Tissue.GREY: 1.0, Tissue.MIXED: 0.6})
    white = painted(tissues, {Tissue.WHITE: 1.0, Tissue.MIXED: 0.4})
    scalp = dict.fromkeys((Tissue.FAT, Tissue.MUSCLE), tracer.scalp)
    rest = painted(tissues, {Tissue.CSF: tracer.csf, Tissue.MARROW: tracer.scalp / 3, **scalp})
    brain = grey + white

    def varying() -> Tensor:
        """A factor around 1 that changes from lobe to lobe, and a little less from gyrus to gyrus."""
        return torch.exp(tracer.variation * (0.8 * grid.field(12, random) + 0.6 * grid.field(4, random)))

    # Each tissue varies on its own, so that no single smooth factor explains the image.
    activity = tracer.grey * grey * varying() + tracer.white * white * varying() + rest * varying()
    if tracer.patches:
        activity += tracer.patches * grey * torch.sigmoid(3 * grid.field(12, random))
    if tracer.clouds:
        activity += tracer.clouds * brain * torch.sigmoid(3 * grid.field(7, random) - 3)
    if tracer.nuclei and brain.any():
        activity += tracer.nuclei * _striatum(grey, brain, grid) * varying()
    return activity


def _striatum(grey: Tensor, brain: Tensor, grid: FineGrid) -> Tensor:
    """The grey matter at the striatum's usual place, from 0 to 1. Labels seldom name it."""
    profiles = [brain.movedim(axis, 0).flatten(1).sum(1) for axis in range(brain.ndim)]
    centre = np.array([float(axis @ mass / mass.sum()) for axis, mass in zip(grid.axes(), profiles, strict=True)])
    window = torch.zeros_like(grey)
    for side in (-1, 1):
        place = centre + np.multiply(_STRIATUM, (1, 1, side))[-grey.ndim :]
        window += torch.sigmoid(8 * (1 - grid.distance(place.tolist(), _STRIATUM_RADII[-grey.ndim :])))
    return grid.smoothed(grey * window, 1.8)
