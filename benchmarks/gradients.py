"""What a gradient costs in time and memory.

python benchmarks/gradients.py
"""

import sys
import time

import torch
from common import brainweb_case, run_process

import jointrecon_torch as jr


def small():
    """64² in float64, with 30 × 60 steps of Algorithm 1."""
    phantom = jr.simulation.brain_phantom((64, 64))
    truths, scanner = (phantom.pet.double(), phantom.mri.double()), jr.RingScanner(335.0, 128, 87)

    def projector(factors):
        return jr.PETProjector(scanner, (64, 64), phantom.voxel_size, fwhm=8.0, factors=factors).double()

    counts, scale = jr.simulation.poisson_data(projector(1.0), truths[0], 3e5)
    fourier = jr.CartesianMRI(jr.simulation.sampling_mask("half", (64, 64)))
    channels = [
        jr.Channel(projector(scale), jr.Poisson(counts), nonnegative=True),
        jr.Channel(fourier, jr.Gaussian(jr.simulation.gaussian_data(fourier, truths[1], 0.05)), nonnegative=True),
    ]

    def loss(alpha, own_weight):
        images = jr.coupled_bregman(channels, alpha, own_weight, 30, solver=jr.PDHG(60, None)).images
        return -sum(jr.ssim(*pair, phantom.roi) for pair in zip(images, truths, (10.0, 1.0), strict=True))

    return loss, torch.tensor([0.2, 4.0], dtype=torch.float64), torch.tensor([0.3, 0.7], dtype=torch.float64)


def full():
    """configs/brainweb/full.toml, with a gradient to all four weights."""
    experiment = brainweb_case("full")

    def loss(alpha, own_weight):
        images = experiment.run(alpha=alpha, own_weight=own_weight).images
        return -sum(reference.ssim(image) for reference, image in zip(experiment.references, images, strict=True))

    return loss, *(torch.tensor(experiment.arguments[name]) for name in ("alpha", "own_weight"))


def time_passes(problem):
    loss, *plain = problem()
    tracked = [weights.clone().requires_grad_() for weights in plain]
    for _ in range(2):  # The first round compiles.
        start = time.perf_counter()
        loss(*plain)
        plain_seconds, start = time.perf_counter() - start, time.perf_counter()
        value = loss(*tracked)
        forward = time.perf_counter() - start
        value.backward()
        both = time.perf_counter() - start
    # Without a gradient to it, a foreign term of weight 0 is skipped.
    print(f"both passes {both:.1f} s: {both / forward:.1f} × forward, {both / plain_seconds:.1f} × a plain run")


def cost():
    for name in ("small", "full"):
        _, peak, output = run_process([__file__, "--time", name])
        print(f"{name}: {output}, peak {peak:.2f} GB", flush=True)


if __name__ == "__main__":
    if sys.argv[1:2] == ["--time"]:
        time_passes({"small": small, "full": full}[sys.argv[2]])
    else:
        cost()
