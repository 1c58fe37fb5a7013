"""A whole brain in the mMR, at span 11 on 127 × 172 × 172 voxels. Set OMP_NUM_THREADS for both sides.

    python benchmarks/whole_brain.py [sinogram events growth osem given passes automatic]

The first two and `given` need numba. Each reconstruction has a process of its own, for its peak memory.
"""

import sys
import tempfile
import time
from pathlib import Path

import numpy as np
import torch
from common import run_process, side_by_side
from memory import measured

import jointrecon_torch as jr
from jointrecon_torch.optimise.plain import ordered_subsets

SHAPE, VOXEL_SIZE, SCANNER = (127, 172, 172), (2.03125, 2.08626, 2.08626), jr.CylindricalScanner.mmr()
SCAN = Path(tempfile.gettempdir()) / "jointrecon-whole-brain.pt"
COUNTS, FILTERS = 1e8, (0, 2, 3, 4, 5, 6, 8)
ALPHA, OWN_WEIGHT, STRENGTH = (0.04, 3.0), (0.05, 1.0), 480.0
"""About what the automatic run chooses on a slab of this head."""
MRI_SOLVER, PASSES = jr.PDHG(4, None, 5), 10


def ray_driven(image, planes):
    """A pair over those planes, with one ray for each bin, where ours has all of its ring pairs."""
    from ray_driven import ray_driven_pair

    views, bins = np.indices((SCANNER.views, SCANNER.bins)).reshape(2, -1)
    start, end = SCANNER.endpoints(0, views, bins)
    heights = [ends[:, 0] for ends in SCANNER.endpoints(np.arange(837), 0, 0)]

    def batches():
        for plane in planes:
            start[:, 0], end[:, 0] = heights[0][plane], heights[1][plane]
            yield start, end

    return ray_driven_pair(image, VOXEL_SIZE, batches())


def sinogram():
    projector, image = jr.PETProjector(SCANNER, SHAPE, VOXEL_SIZE), torch.rand(SHAPE)
    assert np.corrcoef(ray_driven(image, [200]), projector(image)[200].flatten().numpy())[0, 1] > 0.999
    tasks = {"theirs": lambda: ray_driven(image, range(837)), "ours": lambda: projector.H(projector(image))}
    theirs, ours = side_by_side(tasks, rounds=2).values()
    print(f"sinogram: ray-driven {theirs:.1f} s, ours {ours:.2f} s, {theirs / ours:.1f} times faster", flush=True)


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
    # Ours sorts its lines once, for the cache. The rays may have the same order.
    ordered = [points[lines.order] for points in ends]
    tasks = {
        "ray-driven": lambda: ray_driven_pair(image, VOXEL_SIZE, [ends]),
        "ray-driven, sorted": lambda: ray_driven_pair(image, VOXEL_SIZE, [ordered]),
        "ours": lambda: lines.H(lines(image)),
    }
    seconds = side_by_side(tasks, rounds=2)
    print("1e6 events:", ", ".join(f"{name} {value:.2f} s" for name, value in seconds.items()), end="; ")
    print(f"{seconds.pop('ours') / min(seconds.values()):.2f} times as long as the quicker", flush=True)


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
    for passes in range(1, 11):
        image = ordered_subsets(pet, 1, 21, image)
        scores |= {(passes, fwhm): score(jr.GaussianBlur(SHAPE, fwhm, VOXEL_SIZE)(image)) for fwhm in FILTERS}
    passes, fwhm = max(scores, key=scores.get)
    return f"SSIM {scores[passes, fwhm]:.3f}, at {passes} passes of 21 subsets and a filter of {fwhm} mm"


def course(pet, mri, score, subsets, steps, passes, goal=1.0):
    """The SSIM of the paper's method after each iteration, by the passes over the data so far."""
    scores, solver = {}, jr.PDHG(steps, None, 15 if subsets == 1 else 5, subsets=subsets, steady=True)

    def note(result):
        scores[result.iterations[0] * steps / subsets] = now = score(result.images[0])
        return now >= goal

    options = {"solver": (solver, MRI_SOLVER), "voxel_size": VOXEL_SIZE, "callback": note}
    jr.coupled_bregman([pet, mri], ALPHA, OWN_WEIGHT, (passes * subsets // steps, 8), **options)
    return scores


def compare_passes(*case):
    """Without subsets, one step in each iteration gets the most out of a pass."""
    begun, quick = time.perf_counter(), course(*case, 21, 7, PASSES)
    seconds = time.perf_counter() - begun
    count, reached = course(*case, 1, 1, 4 * PASSES, quick[PASSES]).popitem()
    needed = min(passes for passes, ssim in quick.items() if ssim >= min(reached, quick[PASSES]))
    return (
        f"SSIM {quick[PASSES]:.3f} after {PASSES} passes of subsets, in {seconds:.0f} s. SSIM {reached:.3f} takes "
        f"{count:.0f} passes without subsets, and {needed:.1f} with them"
    )


def reconstruct(kind):
    pet, mri, score = scan()
    if kind in ("osem", "passes"):
        return print(best_osem(pet, score) if kind == "osem" else compare_passes(pet, mri, score))
    options = {"voxel_size": VOXEL_SIZE}
    if kind == "given":
        options |= {"alpha": ALPHA, "own_weight": OWN_WEIGHT, "iterations": (1, 8)}
        pooling = jr.Pooling(STRENGTH, trusting=True, evaluations=12)
        options |= {"pool": (pooling, False), "solver": (jr.PDHG(1), MRI_SOLVER)}
    begun = time.perf_counter()
    result, memory = measured(lambda: jr.coupled_bregman([pet, mri], **options))
    seconds = time.perf_counter() - begun
    return print(f"SSIM {score(result.images[0]):.3f} in {seconds:.0f} s; {memory};", result.findings, *result.warnings)


def report(kind):
    run_process([__file__, "--simulate"])
    _, peak, output = run_process([__file__, "--reconstruct", kind])
    print(f"{kind}: {output}; peak {peak:.1f} GB", flush=True)


def osem():
    report("osem")


def given():
    """Between two ray-driven pairs, since the machine's speed drifts."""
    simulate()
    image, seconds = torch.rand(SHAPE), []
    ray_driven(image, [0])
    for first in (True, False):
        begun = time.perf_counter()
        ray_driven(image, range(837))
        seconds.append(time.perf_counter() - begun)
        if first:
            report("given")
    print(f"Six ray-driven pairs took {6 * seconds[0]:.0f} s before it, and {6 * seconds[1]:.0f} s after.", flush=True)


def passes():
    report("passes")


def automatic():
    report("automatic")


if __name__ == "__main__":
    own = {"--events": lambda count: one_pair(int(count)), "--simulate": simulate, "--reconstruct": reconstruct}
    parts = {part.__name__: part for part in (sinogram, events, growth, osem, given, passes, automatic)}
    if sys.argv[1:2] and sys.argv[1] in own:
        own[sys.argv[1]](*sys.argv[2:])
    else:
        for name in sys.argv[1:] or parts:
            parts[name]()
