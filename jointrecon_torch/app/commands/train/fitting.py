"""Trains a network on random crops of the examples."""

import math
from collections.abc import Callable, Sequence

import numpy as np
import torch
from torch import Tensor, nn

from jointrecon_torch.analysis.ssim import ssim
from jointrecon_torch.operators.blur import gaussian_blur

_CROP, _BATCH = 72, 8

_RANGE = 1.7
"""The range of SSIM in typical levels: 10 for an FDG brain."""

_SQUARES, _COARSE, _COARSE_WIDTH = 3.0, 10.0, 2.0
"""The weights of the squared error beside SSIM, as it is and after a blur of this σ in pixels. SSIM alone would hardly
mind a lesion of the wrong height."""

_WARM_UP = 0.03
"""The share of the training in which the learning rate rises. It then falls to 0 along a cosine."""


def fit(network: nn.Module, examples: Sequence[Tensor], rate: float, progress: Callable[[float], float]) -> None:
    """Train with AdamW until `progress`, which gets each step's loss, returns 1 for all of the way."""
    random, device = np.random.default_rng(0), examples[0].device
    optimiser = torch.optim.AdamW(network.parameters(), betas=(0.9, 0.99), weight_decay=0.02, fused=True)
    # Where the processor has bfloat16, it halves the time. Elsewhere it is emulated, and far slower.
    halved = device.type == "cpu" and bool(torch.cpu.get_capabilities().get("avx512_bf16"))
    done = 0.0
    network.train()
    while done < 1:
        crops = torch.stack([_crop(examples[k], random) for k in random.integers(len(examples), size=_BATCH)])
        with torch.autocast(device.type, torch.bfloat16, enabled=halved):
            images = network(crops[:, :3])[:, 0]
        loss = _loss(images, crops[:, 3], crops[:, 4])
        optimiser.zero_grad()
        loss.backward()
        nn.utils.clip_grad_norm_(network.parameters(), 0.3)
        optimiser.param_groups[0]["lr"] = rate * min(done / _WARM_UP, (1 + math.cos(math.pi * done)) / 2)
        optimiser.step()
        done = progress(loss.item())


def _crop(example: Tensor, random: np.random.Generator) -> Tensor:
    """A square around some point of the head, mirrored and turned, and with both images' units a little off."""
    example = nn.functional.pad(example, [max(_CROP - size, 0) for size in example.shape[:0:-1] for _ in range(2)])
    inside = example[4, ::4, ::4].nonzero()
    centre = 4 * inside[random.integers(len(inside))].cpu().numpy() + random.integers(4, size=2)
    row, column = (centre - _CROP // 2).clip(0, np.array(example.shape[1:]) - _CROP)
    crop = example[:, row : row + _CROP, column : column + _CROP].rot90(int(random.integers(4)), (1, 2))
    pet, mri = np.exp(random.normal(0, (0.12, 0.08)))
    return (crop.flip(1) if random.random() < 0.5 else crop) * crop.new_tensor([pet, pet, mri, pet, 1])[:, None, None]


def _loss(images: Tensor, truths: Tensor, heads: Tensor) -> Tensor:
    errors = images - truths
    squares = _SQUARES * errors.square() + _COARSE * gaussian_blur(errors, [_COARSE_WIDTH] * 2).square()
    # The tracers whose hot regions are many times their typical level must not rule.
    squares = squares.mean((1, 2)) / truths.square().mean((1, 2)).clamp(min=1)
    return (1 - ssim(images, truths, _RANGE, heads, ndim=2) + squares).mean()
