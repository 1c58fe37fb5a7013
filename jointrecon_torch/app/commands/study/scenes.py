"""Variants of a case for the studies: other lesions, other noise, a patient who moved, and an MRI without phase."""

import math
from dataclasses import replace

import numpy as np
import scipy.ndimage
import torch
from torch import Tensor

from jointrecon_torch.app.commands.study.cases import StudyCase
from jointrecon_torch.model.channel import Channel
from jointrecon_torch.model.fidelities import Gaussian, Poisson
from jointrecon_torch.operators.blur import GaussianBlur
from jointrecon_torch.simulation import poisson_data

RADII = (8.0, 6.0, 4.0, 3.0, 2.0)
"""In mm, from twice the scanner's resolution to half of it. The largest comes first, since it has the
fewest places to go."""

LEVELS = {"hot": 1.0, "cold": 0.0}
"""A lesion's activity, as a share of the PET image's range."""

_APART = 16.0
"""The gap between lesions in mm: four times the scanner's resolution."""

_PHASE_FWHM = 10.0
"""In mm. A phase that is smoothed by this much has little noise left, and still follows that of a coil."""


def without_lesion(case: StudyCase) -> tuple[Tensor, Tensor]:
    """The PET truth with its lesion healed, and the mask of its white matter, which both lesions lie in."""
    reference = case.references[0]
    assert reference.truth is not None
    level, mri_lesion = (
        reference.truth[reference.lesions["MRI lesion"]].median(),
        reference.lesions["MRI lesion"],
    )
    healthy = reference.truth.masked_fill(reference.lesions["PET lesion"], level)
    return healthy, ((healthy - level).abs() < 0.1 * level) & ~mri_lesion


def sites(tissue: Tensor, voxel_size: tuple[float, ...], seed: int) -> Tensor:
    """Discs `(radii, *shape)` at random within the tissue, or as deep in it as they fit."""
    random, depth = (
        np.random.default_rng(seed),
        scipy.ndimage.distance_transform_edt(tissue.numpy(), voxel_size),
    )
    positions, gap, masks = np.indices(depth.shape) * np.reshape(voxel_size, (-1, 1, 1)), math.inf, []
    for radius in RADII:
        free = depth * (gap >= radius + _APART)
        if not free.any():
            raise ValueError("The white matter has no room for all lesions. Use a finer grid or another slice.")
        row, column = random.choice(np.argwhere(free >= min(radius + 1, free.max())))
        distance = np.hypot(*(positions - positions[:, row, column, None, None]))
        masks.append(distance <= radius)
        gap = np.minimum(gap, distance - radius)
    return torch.from_numpy(np.stack(masks))


def with_pet(case: StudyCase, truth: Tensor, seed: int) -> StudyCase:
    """The case with new counts from the activity `truth`, at the same sensitivity."""
    (pet, mri), (reference, other) = case.channels, case.references
    activity = truth.to(pet.data)
    counts, _ = poisson_data(pet.operator, activity, float(pet.operator(activity).sum()), seed=seed)
    channels = (replace(pet, fidelity=Poisson(counts)), mri)
    return replace(case, channels=channels, references=(replace(reference, truth=truth), other))


def shifted(case: StudyCase, distance: float) -> StudyCase:
    """The case with its MRI moved by `distance` mm along the last axis, through the phase of its k-space."""
    pet, mri = case.channels
    size = mri.shape[-1]
    frequency = (torch.arange(size, device=mri.data.device) - size // 2) / (size * case.voxel_size[-1])
    kspace = mri.data * torch.exp(-2j * math.pi * frequency * distance)
    return replace(case, channels=(pet, replace(mri, fidelity=Gaussian(kspace))))


def without_phase(mri: Channel, voxel_size: tuple[float, ...]) -> Channel:
    """A fully sampled MRI channel with the smooth phase of its image taken out of the data, so that it is real."""
    if mri.nonnegative:
        return mri
    image = mri.operator.adjoint(mri.data)
    phase = GaussianBlur(mri.shape, _PHASE_FWHM, voxel_size)(image).sgn()
    return replace(mri, fidelity=Gaussian(mri.operator(image * phase.conj())), nonnegative=True)
