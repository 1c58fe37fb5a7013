"""The time to PET SSIM 0.88 and MRI SSIM 0.998 on BrainWeb's subject04, beside the same scheme on SigPy.

    python benchmarks/against_sigpy.py [--search]

A solve counts from loaded data and a built system matrix, includes its start image and step sizes, and
excludes scoring. Each figure but the cold start is the best of `--repeats`. `--search` tunes SigPy's settings
first.
"""

import argparse
import json
import math
import tempfile
from collections.abc import Callable, Sequence
from functools import partial
from pathlib import Path
from typing import NamedTuple

import torch
from common import CONFIGS, DATA, run_process
from peers_sigpy_bregman import coupled_iterates, projector_products, sparse_products
from peers_tools import Settings, Stopwatch, search

import jointrecon_torch as jr
from jointrecon_torch.app import Experiment, load

TARGETS = (0.88, 0.998)

SIGPY = {"steps": 17, "alpha": 1.4, "pace": 0.014, "reach": 10.0, "weight": 0.005}
SIGPY |= {"beta": 5.0, "mri_steps": 6, "mri_iterations": 5, "mri_reach": 0.4}
"""Found with `--search`."""

OURS = {"alpha": (1.4, 5.0), "own_weight": (0.005, 1.0), "iterations": (40, 6)}
OURS |= {"solver": (jr.PDHG(4, None, 10, fused=True), jr.PDHG(4, None, 6, fused=True))}
"""The same scheme with SigPy's weights."""

MRI_STEP_COST = 0.03
"""In PET steps. The search counts steps, so that the machine's load does not mislead it."""


class Row(NamedTuple):
    seconds: float
    ssim: Sequence[float]
    note: str


def scores(case: Experiment, images: Sequence) -> list[float]:
    return [float(r.ssim(torch.as_tensor(x))) for r, x in zip(case.references, images, strict=True)]


def shortfall(ssim: Sequence[float]) -> float:
    """The worse channel's distance from 1, as a multiple of the target's. The targets are met up to 1."""
    return max((1 - value) / (1 - target) for value, target in zip(ssim, TARGETS, strict=True))


def sigpy_solve(case: Experiment, products: tuple, settings: Settings) -> Row:
    watch = Stopwatch()
    for count, images in enumerate(coupled_iterates(products, case.channels, settings), 1):
        with watch.paused():
            ssim = scores(case, images)
        if shortfall(ssim) <= 1 or count == 100:
            break
    return Row(watch.seconds, ssim, f"{count} × {settings['steps']} steps")


def sigpy_cost(case: Experiment, products: tuple, settings: Settings, limit: float) -> float:
    """The steps to the targets, interpolated between iterations."""
    steps, before = 0.0, math.inf
    for iteration, images in enumerate(coupled_iterates(products, case.channels, settings)):
        added = settings["steps"] + MRI_STEP_COST * settings["mri_steps"] * (iteration < settings["mri_iterations"])
        steps, now = steps + added, shortfall(scores(case, images))
        if now <= 1:
            return steps - added * (1 - now) / (before - now)
        if steps >= min(limit, 5000):
            break
        before = now
    return math.inf


def own_solve(case: Experiment, until_target: bool, **changes) -> Row:
    def reached(result) -> bool:
        with watch.paused():
            return shortfall(scores(case, result.images)) <= 1

    watch = Stopwatch()
    result = case.run(reached if until_target else None, **changes)
    seconds, steps = watch.seconds, result.history[0][0].steps
    return Row(seconds, scores(case, result.images), f"{result.iterations[0]} × {steps} steps")


def command(folder: Path, cold: bool) -> Row:
    with tempfile.TemporaryDirectory() as scratch:
        caches = {name: f"{scratch}/{name}" for name in ("JOINTRECON_CACHE", "TORCHINDUCTOR_CACHE_DIR") if cold}
        # The compiler keeps its precompiled headers in the temporary folder.
        caches |= {"TMPDIR": scratch} if cold else {}
        out = Path(scratch) / "out"
        arguments = [
            "-m",
            "jointrecon_torch",
            "run",
            CONFIGS / "brainweb" / "fast.toml",
            "--data",
            folder,
            "--out",
            out,
        ]
        seconds, peak, _ = run_process(arguments, **caches)
        channels = json.loads((out / "metrics.json").read_text(encoding="utf-8"))["channels"]
    return Row(seconds, [channels[name]["ssim"] for name in ("pet", "mri")], f"peak {peak:.2f} GB")


def compare(folder: Path, repeats: int, tune: bool) -> None:
    fast, full = (load(CONFIGS / "brainweb" / f"{name}.toml", folder) for name in ("fast", "full"))
    lent, settings = projector_products(fast.channels[0].operator), SIGPY
    if tune:
        settings = search(partial(sigpy_cost, fast, lent), SIGPY)
    runs: dict[str, Callable[[], Row]] = {
        "SigPy, CSR matrix": partial(sigpy_solve, fast, sparse_products(fast.channels[0].operator), settings),
        "SigPy, our projector": partial(sigpy_solve, fast, lent, settings),
        "Same scheme, our solver": partial(own_solve, full, until_target=True, **OURS),
        "full.toml, to the target": partial(own_solve, full, until_target=True),
        "fast.toml, solve": partial(own_solve, fast, until_target=False),
        "fast.toml, whole command": partial(command, folder, cold=False),
    }
    for case in (fast, full):  # Fills the caches.
        case.run(lambda result: result.iterations[0] == 2)
    rounds = [[run() for run in runs.values()] for _ in range(repeats)]
    rows = dict(zip(runs, map(min, zip(*rounds, strict=True)), strict=True))
    rows["fast.toml, cold command"] = command(folder, cold=True)

    print(f"{torch.get_num_threads()} thread(s)\n{'':26}{'seconds':>8}{'speed-up':>10}{'PET':>8}{'MRI':>8}")
    for name, (seconds, ssim, note) in rows.items():
        ratio, missed = (
            rows["SigPy, CSR matrix"].seconds / seconds,
            ", MISSES THE TARGET" * (shortfall(ssim) > 1),
        )
        print(f"{name:26}{seconds:8.2f}{ratio:10.2f}{ssim[0]:8.4f}{ssim[1]:8.4f}  {note}{missed}")


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("--repeats", type=int, default=3)
    parser.add_argument("--search", action="store_true", help="tune SigPy first, which takes some minutes")
    options = parser.parse_args()
    compare(DATA / "brainweb" / "subject04", options.repeats, options.search)
