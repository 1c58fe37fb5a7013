"""Simulated slices to train on: what the learned step would see of each, and its truth."""

from collections.abc import Sequence

import numpy as np
import torch
from torch import Tensor

from jointrecon_torch.methods.bregman.additions.pooling import Pooling
from jointrecon_torch.methods.keywords import coupled_bregman
from jointrecon_torch.methods.learned.proposal import inputs_of
from jointrecon_torch.model.noise import Noise
from jointrecon_torch.optimise.pdhg.data_term import START_ITERATIONS
from jointrecon_torch.optimise.pdhg.settings import PDHG
from jointrecon_torch.optimise.plain import mlem
from jointrecon_torch.simulation.lifelike.population import Labels, between, varied_head, varied_scan


@torch.no_grad()
def example(seed: int, voxel_size: float, labels: Sequence[Labels] = ()) -> Tensor:
    """`(5, rows, columns)`: the network's three inputs, the truth in the same unit, and the head's mask."""
    random = np.random.default_rng([seed, 2])
    head = varied_head(seed, voxel_size, labels, random)
    pet, mri = varied_scan(head, seed, random)
    # Quick stand-ins for the automatic run, with settings as varied as its choices.
    solver = PDHG(2, None, 8)
    guide = coupled_bregman(mri, iterations=int(random.integers(6, 16)), solver=solver).images[0].abs()
    noise, rough = Noise(pet, pet.operator.sampled()), mlem(pet, START_ITERATIONS)  # type: ignore[arg-type]
    image = Pooling(between(140, 450, random), trusting=True).pooled(noise, rough, [guide], (1.0, 1.0)).image
    inputs, unit = inputs_of(pet, image, [guide])
    return torch.cat([inputs, head.pet[None] / unit, head.roi[None]])
