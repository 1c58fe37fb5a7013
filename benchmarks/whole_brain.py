"""A whole brain in the mMR, at span 11 on 127 × 172 × 172 voxels. Set OMP_NUM_THREADS for both sides.

    python benchmarks/whole_brain.py [sinogram events growth given passes automatic]

The first two and `given` need numba. Each reconstruction has a process of its own, for its peak memory.
"""

import sys
import tempfile
import time
from pathlib import Path

import numpy as np
import psutil
import torch
from common import run_process, side_by_side

import jointrecon_torch as jr
from jointrecon_torch.solvers.engine import memory
from jointrecon_torch.solvers.plain import ordered_subsets

SHAPE, VOXEL_SIZE, SCANNER = (127, 172, 172), (2.03125, 2.08626, 2.08626), jr.CylindricalScanner.mmr()
SCAN = Path(tempfile.gettempdir()) / "jointrecon-whole-brain.pt"
COUNTS, FILTERS = 1e8, (0, 2, 3, 4, 5, 6, 8)
ALPHA, OWN_WEIGHT, ITERATIONS = 0.3, 0.05, 14
yardstick = {}


def sinogram():
    from ray_driven import ray_driven_pair

    projector, image = jr.PETProjector(SCANNER, SHAPE, VOXEL_SIZE), torch.rand(SHAPE)
    views, bins = np.indices((SCANNER.views, SCANNER.bins)).reshape(2, -1)
    start, end = SCANNER.endpoints(0, views, bins)
    heights = [ends[:, 0] for ends in SCANNER.endpoints(np.arange(837), 0, 0)]

    def planes(chosen):
        """One ray for each bin, where ours has all of its ring pairs."""
        for plane in chosen:
            start[:, 0], end[:, 0] = heights[0][plane], heights[1][plane]
            yield start, end

    theirs, ours = ray_driven_pair(image, VOXEL_SIZE, planes([200])), projector(image)[200].flatten().numpy()
    assert np.corrcoef(theirs, ours)[0, 1] > 0.999
    begun, own = time.perf_counter(), 0.0
    # Ours runs between their quarters, so that both share any drift.
    for quarter in np.array_split(np.arange(837), 4):
        ray_driven_pair(image, VOXEL_SIZE, planes(quarter))
        paused = time.perf_counter()
        projector.H(projector(image))
        own += time.perf_counter() - paused
    yardstick["pair"] = time.perf_counter() - begun - own
    print(
        f"sinogram: ray-driven {yardstick['pair']:.1f} s, ours {own / 4:.2f} s, {4 * yardstick['pair'] / own:.1f} times faster",
        flush=True,
    )


def random_events(count):
    """Lines through a head, in no order."""
    random = np.random.default_rng(0)
    indices = (random.integers(low, high, count, "i2") for low, high in ((0, 4084), (0, 252), (128, 216)))
    return jr.CylindricalScanner.mmr(span=1).endpoints(*indices)


def events():
    from ray_driven import ray_driven_pair

    image, ends = torch.rand(SHAPE), random_events(10**6)
    lines = jr.LineProjector(*ends, SHAPE, VOXEL_SIZE)
    assert abs(lines(image).numpy() / ray_driven_pair(image, VOXEL_SIZE, [ends]) - 1).mean() < 1e-4
    tasks = {"ray-driven": lambda: ray_driven_pair(image, VOXEL_SIZE, [ends]), "ours": lambda: lines.H(lines(image))}
    theirs, ours = side_by_side(tasks, rounds=2).values()
    print(f"1e6 events: ray-driven {theirs:.2f} s, ours {ours:.2f} s, {ours / theirs:.2f} times as long", flush=True)


def growth():
    runs = [run_process([__file__, "--events", count]) for count in (1, 10**6, 10**7)]
    seconds, peaks = [float(run[2]) for run in runs[1:]], [run[1] - runs[0][1] for run in runs[1:]]
    print(f"1e6 and 1e7 events: {seconds[0]:.1f} and {seconds[1]:.1f} s ({seconds[1] / seconds[0]:.1f}-fold),", end=" ")
    print(f"{peaks[0]:.2f} and {peaks[1]:.2f} GB beyond one event's ({peaks[1] / peaks[0]:.1f}-fold)", flush=True)


def one_pair(count):
    ends, image, begun = random_events(count), torch.rand(SHAPE), time.perf_counter()
    lines = jr.LineProjector(*ends, SHAPE, VOXEL_SIZE)
    lines.H(lines(image))
    print(time.perf_counter() - begun)


def simulate():
    if not SCAN.exists():
        head = jr.simulation.lifelike_phantom(SHAPE, VOXEL_SIZE, seed=1)
        pet, mri = jr.simulation.lifelike_scan(head, trues=COUNTS / (1 + 1.1 / 1.5), scanner=SCANNER)
        torch.save((pet.data, pet.operator.factors, pet.fidelity.background, mri.data, head.pet, head.roi), SCAN)


def scan():
    """The channels, and a function that scores a PET image."""
    counts, factors, background, kspace, truth, head = torch.load(SCAN)
    pet = jr.Channel(
        jr.PETProjector(SCANNER, SHAPE, VOXEL_SIZE, 4.0, factors), jr.Poisson(counts, background), True, "pet"
    )
    mri = jr.Channel(jr.CartesianMRI(torch.ones(SHAPE, dtype=torch.bool)), jr.Gaussian(kspace), name="mri")
    return pet, mri, lambda image: float(jr.ssim(image, truth, 10.0, head))


def best_osem(pet, score):
    image, scores = None, {}
    for passes in range(1, 4):
        image = ordered_subsets(pet, 1, 21, image)
        scores |= {(passes, fwhm): score(jr.GaussianBlur(SHAPE, fwhm, VOXEL_SIZE)(image)) for fwhm in FILTERS}
    passes, fwhm = max(scores, key=scores.get)
    return f"SSIM {scores[passes, fwhm]:.3f}, at {passes} passes of 21 subsets and a filter of {fwhm} mm"


def reconstruct(kind):
    pet, mri, score = scan()
    if kind == "osem":
        return print(best_osem(pet, score))
    solver = (jr.PDHG(8, None, 5, subsets=1 if kind == "whole" else 21, steady=True), jr.PDHG(4, None, 5))
    options = {"alpha": (ALPHA, 3.0), "own_weight": (OWN_WEIGHT, 1.0), "iterations": (ITERATIONS, 8), "solver": solver}
    course, estimates, check = [], [], memory.estimate
    memory.estimate = lambda *arguments: estimates.append(check(*arguments)) or estimates[-1]

    def note(result):
        course.append(score(result.images[0]))
        return kind == "whole" and len(course) == 4

    before, begun = psutil.Process().memory_info().rss, time.perf_counter()
    result = jr.coupled_bregman(
        [pet, mri], voxel_size=VOXEL_SIZE, callback=note, **({} if kind == "automatic" else options)
    )
    print(
        f"SSIM {score(result.images[0]):.3f} in {time.perf_counter() - begun:.0f} s, by {np.round(course, 3).tolist()};"
    )
    return print(
        f"{before / 1e9:.1f} GB before the run, and {estimates[-1] / 1e9:.1f} GB more estimated", *result.warnings
    )


def report(kind):
    run_process([__file__, "--simulate"])
    _, peak, output = run_process([__file__, "--reconstruct", kind])
    print(f"{kind}: {output}; peak {peak:.1f} GB", flush=True)


def given():
    report("osem")
    report("given")
    if yardstick:
        print(f"Six ray-driven pairs take {6 * yardstick['pair']:.0f} s.")


def passes():
    """The first iterations without subsets. Each makes 8 passes, where one of `given` makes 8 / 21."""
    report("whole")


def automatic():
    report("automatic")


if __name__ == "__main__":
    own = {"--events": lambda count: one_pair(int(count)), "--simulate": simulate, "--reconstruct": reconstruct}
    parts = {part.__name__: part for part in (sinogram, events, growth, given, passes, automatic)}
    if sys.argv[1:2] and sys.argv[1] in own:
        own[sys.argv[1]](*sys.argv[2:])
    else:
        for name in sys.argv[1:] or parts:
            parts[name]()
