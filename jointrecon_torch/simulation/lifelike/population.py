"""Heads and scans as varied as those that a network is to meet."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from jointrecon_torch.model.channel import Channel
from jointrecon_torch.operators.pet.scanners import RingScanner
from jointrecon_torch.simulation.lifelike.anatomy import HEIGHTS
from jointrecon_torch.simulation.lifelike.phantom import LifelikePhantom, lifelike_phantom
from jointrecon_torch.simulation.lifelike.scan import lifelike_scan
from jointrecon_torch.simulation.lifelike.tissues import Tissue

_FIELD = (232.0, 192.0)
"""In mm. It holds an adult's head."""

_SCANNER = RingScanner(335.0, 504, 128)
"""The mMR's ring, without the bins that pass by the head."""

_TRACERS = {"random": 0.5, "fdg": 0.26, "receptor": 0.08, "amyloid": 0.08, "amino-acid": 0.08}

_SOFT, _SHIFTED = 0.1, 0.1
"""The shares of heads whose uptake follows the tissues only loosely, and of those that lie a little off their MRI.
Without them a network would learn that every edge of the MRI is one of the PET."""


@dataclass(frozen=True)
class Labels:
    """A user's axial slices of `Tissue` numbers, with the nose in the first rows."""

    slices: Sequence[np.ndarray]
    size: tuple[float, ...]


def varied_head(seed: int, voxel_size: float, labels: Sequence[Labels], random: np.random.Generator) -> LifelikePhantom:
    """A slice of the `labels`, or else of a procedural head, with any tracer and any T1 contrast."""
    options: dict[str, Any] = {"tracer": random.choice(list(_TRACERS), p=list(_TRACERS.values()))}
    options["lesions"] = random.random() < 0.85
    if labels:
        own = labels[int(random.integers(len(labels)))]
        options |= {"labels": own.slices[int(random.integers(len(own.slices)))], "label_size": own.size}
        options["tissues"] = {tissue.value: tissue.name.lower() for tissue in Tissue}
    else:
        options["height"] = random.triangular(HEIGHTS[0], 0, HEIGHTS[1])
    shape = [4 * round(extent / voxel_size / 4) for extent in _FIELD]
    try:
        head = lifelike_phantom(shape, voxel_size, seed, contrast="random", **options)
    except ValueError:  # A slice may have no room for lesions. Any other fault shows again.
        options["lesions"] = False
        head = lifelike_phantom(shape, voxel_size, seed, contrast="random", **options)
    if (chance := random.random()) < _SOFT:
        head = replace(head, fine_pet=head.grid.smoothed(head.fine_pet, random.uniform(1, 2.5)))
    elif chance < _SOFT + _SHIFTED:
        head = head.moved(shift=random.normal(0, 0.6, 2).tolist())
    return replace(head, pet=head.grid.averaged(head.fine_pet))


def varied_scan(head: LifelikePhantom, seed: int, random: np.random.Generator) -> list[Channel]:
    """Its PET and its MRI, at any usual level of noise."""
    return lifelike_scan(
        head,
        seed,
        trues=between(4e5, 4e6, random),
        randoms=between(0.05, 0.4, random),
        scatter=between(0.15, 0.5, random),
        scanner=_SCANNER,
        fwhm=(fwhm := between(3.5, 5.0, random)),
        true_fwhm=fwhm * between(0.97, 1.15, random),
        noise=between(0.02, 0.08, random),
    )


def between(low: float, high: float, random: np.random.Generator) -> float:
    """A number whose logarithm is uniform."""
    return float(np.exp(random.uniform(np.log(low), np.log(high))))
