"""A user's label volume as axial slices."""

from collections.abc import Sequence
from pathlib import Path

import numpy as np

from jointrecon_torch import io
from jointrecon_torch.simulation.lifelike.population import Labels
from jointrecon_torch.simulation.lifelike.tissues import Tissue, looked_up

_BRAIN = 0.4
"""Slices with less than this share of the fullest one's grey and white matter are left out."""


def tissue_names(pairs: Sequence[str]) -> dict[int, str] | None:
    """From the options LABEL=TISSUE."""
    parts = [pair.partition("=") for pair in pairs]
    if not all(label.isdecimal() and name for label, _, name in parts):
        raise ValueError("--tissue takes LABEL=TISSUE, such as 2=grey.")
    return {int(label): name for label, _, name in parts} or None


def read_labels(path: Path, names: dict[int, str] | None) -> Labels:
    """The slices that have enough brain, as the numbers of `Tissue`."""
    import nibabel

    image = io.read(path)
    if not isinstance(image, io.Image) or image.array.ndim != 3 or image.affine is None:
        raise ValueError(f"{path} must be a volume of labels that states its position, as NIfTI and MINC files do.")
    axes = nibabel.orientations.io_orientation(image.affine)
    across, forwards, _ = np.linalg.norm(image.affine[:3, :3], axis=0)[np.argsort(axes[:, 0])]
    volume = nibabel.orientations.apply_orientation(image.array, axes).T[:, ::-1]
    slices = [looked_up(plane, names) for plane in volume]
    brain = np.array([np.isin(plane, (Tissue.GREY, Tissue.WHITE)).sum() for plane in slices])
    if not brain.any():
        raise ValueError(f"{path} has no grey or white matter. Name its labels with --tissue 2=grey and so on.")
    kept = [plane for plane, amount in zip(slices, brain, strict=True) if amount >= _BRAIN * brain.max()]
    return Labels(kept, (float(forwards), float(across)))
