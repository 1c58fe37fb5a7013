"""Trains pooling's constants and its likeness on procedural heads."""

import argparse
from collections import deque
from pathlib import Path

import numpy as np
import torch

import jointrecon_torch as jr
from jointrecon_torch.regularisers.likeness_network import LikenessNetwork
from jointrecon_torch.simulation.lifelike.population import varied_head, varied_scan

parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("--steps", type=int, default=560)
parser.add_argument("--voxel-size", type=float, default=1.0, help="in mm; every eighth head has twice that")
parser.add_argument("--out", type=Path, default=Path("likeness.pt"), help="a file for Pooled(likeness=...)")
options = parser.parse_args()
torch.manual_seed(0)
random = np.random.default_rng(0)

START = {"spread": 1.0, "intensity_step": 0.22, "uptake_step": 0.22, "uptake_blur": 0.3, "adjacent": 0.002}
START |= {"unguided": 0.03, "offset": 0.4, "smoothing": 80, "threshold": 4.1, "steepness": 9}
START |= {"least_hold": 0.006, "adjacent_release": 0.05}


@torch.no_grad()
def simulated(seed):
    """A head, its PET channel, and its reconstructed MRI."""
    head = varied_head(seed, options.voxel_size * (2 if seed % 8 == 7 else 1), (), random)
    pet, mri = varied_scan(head, seed, random)
    quick = jr.Automatic(iterations=int(random.integers(8, 24)), solver=jr.PDHG(2, None, 8))
    return head, pet, jr.reconstruct(mri, quick).images[0].abs()


def loss_of(image, head):
    """SSIM alone would flatten lesions, and draw the MRI's edges into every tracer."""
    blur = jr.GaussianBlur(image.shape, 6.0, head.voxel_size)
    coarse = blur(image - head.pet)[head.roi].norm() / blur(head.pet)[head.roi].norm()
    lesions = sum((image[mask].mean() / head.pet[mask].mean() - 1).abs().clamp(max=1) for mask in head.lesions.values())
    unlike = 1 - jr.ssim(image, head.pet, 10.0, head.roi, ndim=2)
    return unlike + 0.3 * coarse + 0.015 * lesions


method = jr.Pooled(400, trusting=True, likeness=LikenessNetwork(32), constants=START, tolerance=2e-3)
pool = method.pools[0]
groups = [{"params": method.constants(), "lr": 0.002}, {"params": pool.likeness.parameters(), "lr": 0.012}]
optimiser = torch.optim.Adam(groups)
schedule = torch.optim.lr_scheduler.CosineAnnealingLR(optimiser, options.steps)

heads = deque(maxlen=24)
for step in range(options.steps):
    if fresh := step % 5 == 0:
        heads.append(simulated(1000 + step // 5))
    head, pet, t1 = heads[-1 if fresh else random.integers(len(heads))]
    image = jr.reconstruct(pet, method, priors=[t1]).images[0]
    optimiser.zero_grad()
    (loss := loss_of(image, head)).backward()
    torch.nn.utils.clip_grad_norm_(method.parameters(), 0.15)
    optimiser.step()
    schedule.step()
    if step % 40 == 0 or step == options.steps - 1:
        print(f"Step {step}: loss {loss.item():.3f}, {method}", flush=True)
        pool.save_likeness(options.out)
