"""The estimate behind the MemoryError, beside what runs take. Each has a process of its own.

python benchmarks/memory.py [NAME ...]
"""

import resource
import sys

import psutil
import torch
from common import run_process

import jointrecon_torch as jr
from jointrecon_torch.methods.bregman import memory

GIVEN = {"alpha": 1.0, "own_weight": 0.5, "iterations": 4, "solver": jr.PDHG(6, None, 2)}


def measured(task):
    """Its result, and a sentence on its memory. The peak has to come within the task."""
    estimates, estimate, before = [], memory.estimate, psutil.Process().memory_info().rss
    memory.estimate = lambda *arguments: estimates.append(estimate(*arguments)) or estimates[-1]
    result = task()
    used = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * (1 if sys.platform == "darwin" else 1024) - before
    return result, f"{used / 1e9:.2f} GB beyond its inputs, and {estimates[-1] / used:.2f} of that estimated"


def channels(kind):
    shape = (63, 128, 128) if kind != "planes" else (80, 172, 172)
    head = jr.simulation.brain_phantom(shape, 2.1)
    operator = jr.CartesianMRI(torch.ones(shape, dtype=torch.bool))
    mri = jr.Channel(operator, jr.Gaussian(jr.simulation.gaussian_data(operator, head.mri, 0.03)))
    if kind == "list":
        through = head.pet.flatten().multinomial(3_000_000, replacement=True)
        points = 2.1 * (torch.stack(torch.unravel_index(through, shape), 1) - (torch.tensor(shape) - 1) / 2)
        runs = 400 * torch.nn.functional.normalize(torch.randn(points.shape) * torch.tensor([0.1, 1, 1]))
        operator = jr.EventProjector(jr.LineProjector(points - runs, points + runs, shape, 2.1), 1e3, 4.0)
        return [jr.Channel(operator, jr.ListMode(len(points), 0.1), True), mri]
    scanner = jr.RingScanner.mmr() if kind == "planes" else jr.CylindricalScanner(335, 504, 200, 32, 4.2, span=3)
    operator = jr.PETProjector(scanner, shape, 2.1, 4.0, 0.003)
    return [jr.Channel(operator, jr.Poisson(torch.poisson(operator(head.pet) + 0.5), 0.5), True), mri]


RUNS = {
    "given": GIVEN,
    "twins": {"pool": False, "solver": GIVEN["solver"], "callback": lambda result: result.iterations[0] == 4},
    "pooled": {"iterations": 2, "pool": (True, False), "solver": GIVEN["solver"]},
}

if __name__ == "__main__":
    if sys.argv[1:2] == ["--run"]:
        kind, run = sys.argv[2].split("-")
        pair = channels(kind)
        print(measured(lambda: jr.coupled_bregman(pair, voxel_size=2.1, **RUNS[run]))[1])
    else:
        for name in sys.argv[1:] or [f"{kind}-{run}" for kind in ("planes", "cylinder", "list") for run in RUNS]:
            print(f"{name:16}", run_process([__file__, "--run", name])[2], flush=True)
