"""Time for one Bregman iteration, and memory, as the volume and the batch grow. Each size has its own process.

    python benchmarks/scaling.py [--stack]

`--stack` runs a whole mMR volume of 127 × 344 × 344 voxels with its MRI.
"""

import itertools
import json
import resource
import statistics
import sys
import time

import torch
from common import run_process

import jointrecon_torch as jr
from jointrecon_torch.methods.bregman import memory


def measure(batch, shape, voxel_size):
    """Seconds for an iteration, and the peak memory before the data are made and after the run."""
    phantom = jr.simulation.brain_phantom(shape[-2:], voxel_size[-2:])
    projector = jr.PETProjector(jr.RingScanner.mmr(), shape, voxel_size, fwhm=4.0, factors=0.1)
    fourier = jr.CartesianMRI(jr.simulation.sampling_mask("half", shape[-2:]).expand(shape))
    before = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss
    pet, mri = (image.expand(*batch, *shape) for image in (phantom.pet, phantom.mri))
    channels = [
        jr.Channel(projector, jr.Poisson(torch.poisson(projector(pet).clamp(min=0))), nonnegative=True),
        jr.Channel(fourier, jr.Gaussian(fourier(mri + 0.02 * torch.randn_like(mri))), nonnegative=True),
    ]
    times = []
    jr.coupled_bregman(
        channels,
        (0.1, 2.0),
        (0.05, 0.9),
        3 if shape[0] == 127 else 6,
        voxel_size=voxel_size,
        solver=jr.PDHG(3, None, 15, fused=True),
        callback=lambda _: times.append(time.perf_counter()),
    )
    seconds = statistics.median(later - earlier for earlier, later in itertools.pairwise(times))
    return {
        "seconds": seconds,
        "before": before * 1024 / 1e9,
        "estimate": memory.estimate(channels, [memory.Demand(1, repeated=True)] * 2) / 1e9,
    }


def child(batch, shape, voxel_size):
    arguments = [__file__, json.dumps([batch, shape, voxel_size])]
    if shape[0] != 127:
        run_process(arguments)  # Fills the caches, so that the compiler's memory does not count.
    _, peak, output = run_process(arguments)
    found = json.loads(output)
    print(
        f"batch {batch}, {shape}: {found['seconds']:.3f} s an iteration, peak {peak:.2f} GB, "
        f"{peak - found['before']:.3f} GB of it for the data and the run (estimated {found['estimate']:.3f})",
        flush=True,
    )
    return found["seconds"], peak - found["before"]


if __name__ == "__main__":
    if sys.argv[1:] == ["--stack"]:
        child([], [127, 344, 344], [2.03, 2.086, 2.086])
    elif sys.argv[1:]:
        print(json.dumps(measure(*json.loads(sys.argv[1]))))
    else:
        pairs = {
            "voxels": [([], [planes, 172, 172], [2.0] * 3) for planes in (8, 80)],
            "batch": [([cases], [272, 272], [1.0] * 2) for cases in (2, 20)],
        }
        for name, sizes in pairs.items():
            small, large = (child(*size) for size in sizes)
            print(f"ten times the {name}: time × {large[0] / small[0]:.1f}, memory × {large[1] / small[1]:.1f}")
