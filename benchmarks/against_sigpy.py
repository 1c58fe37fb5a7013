"""The time to PET SSIM 0.78 on lifelike subject04, by the paper's scheme on our solver and on SigPy.

    python benchmarks/against_sigpy.py [--search] [--subject subject05]

A solve counts from loaded data and a built system matrix, includes its start image and step sizes, and excludes
scoring. Each figure is the median of `--repeats` rounds, in which the solvers take turns. `--search` tunes both first.
"""

import argparse
import math
from collections.abc import Callable
from functools import partial
from statistics import median, median_low

import torch
from common import CONFIGS, DATA
from peers_sigpy_bregman import coupled_iterates, projector_products, sparse_products
from peers_tools import Settings, Stopwatch, search

import jointrecon_torch as jr
from jointrecon_torch.app import Experiment, load

TARGET, MOST_ITERATIONS = 0.78, 100

SIGPY = {"steps": 8, "alpha": 1.4, "pace": 0.01, "reach": 8.33, "weight": 0.08}
SIGPY |= {"beta": 4.29, "mri_steps": 3, "mri_iterations": 5, "mri_reach": 0.4}
OURS = {"steps": 3, "inner": 20, "alpha": 0.553, "weight": 0.00018}
OURS |= {"beta": 121.0, "mri_steps": 5, "mri_inner": 6, "mri_iterations": 1}
"""Both are from `--search`. Nelder and Mead's method then looked, for both, for weights that spare an iteration."""

Watch = Callable[[torch.Tensor], bool]


def sigpy(products: tuple, case: Experiment, settings: Settings, watch: Watch) -> None:
    for image, _ in coupled_iterates(products, case.channels, settings):
        if watch(torch.from_numpy(image)):
            break


def ours(case: Experiment, settings: Settings, watch: Watch) -> None:
    jr.coupled_bregman(
        case.channels,
        alpha=(settings["alpha"], settings["beta"]),
        own_weight=(min(settings["weight"], 1), 1.0),
        iterations=(MOST_ITERATIONS, settings["mri_iterations"]),
        solver=[jr.PDHG(settings[f"{of}steps"], None, settings[f"{of}inner"]) for of in ("", "mri_")],
        callback=lambda result: watch(result.images[0]),
    )


def course(solve: Callable, case: Experiment, settings: Settings, most: float = math.inf) -> tuple[float, list[float]]:
    """The seconds to the target, and the SSIM after each iteration, of which there are at `most` so many."""
    scores = []

    def reached(image: torch.Tensor) -> bool:
        with watch.paused():
            scores.append(float(case.references[0].ssim(image)))
        return scores[-1] >= TARGET or len(scores) >= min(most, MOST_ITERATIONS)

    watch = Stopwatch()
    solve(case, settings, reached)
    return watch.seconds, scores


def work(settings: Settings) -> tuple[float, float]:
    """Of a PET and of an MRI iteration, in PET steps. The search counts these, so that no load misleads it."""
    if "inner" not in settings:
        return settings["steps"], 0.07 * settings["mri_steps"] + 0.3
    pet = settings["steps"] * (1.05 + 0.019 * settings["inner"]) + 0.7
    return pet, settings["mri_steps"] * (0.25 + 0.025 * settings["mri_inner"]) + 1.5


def cost(solve: Callable, case: Experiment, settings: Settings, limit: float) -> float:
    """The work to the target, interpolated between iterations."""
    pet, mri = work(settings)
    scores = [0.0, *course(solve, case, settings, limit / pet + 1)[1]]
    if scores[-1] < TARGET:
        return math.inf
    iterations = len(scores) - 1 - (scores[-1] - TARGET) / (scores[-1] - scores[-2])
    return pet * iterations + mri * min(iterations, settings["mri_iterations"])


def compare(subject: str, repeats: int, tune: bool) -> None:
    case = load(CONFIGS / "lifelike" / "auto.toml", DATA / "lifelike" / subject)
    lent = partial(sigpy, projector_products(case.channels[0].operator))
    theirs, own = SIGPY, OURS
    if tune:
        own, theirs = search(partial(cost, ours, case), OURS, 600), search(partial(cost, lent, case), SIGPY, 600)
    weights = {name: theirs[name] for name in ("alpha", "beta", "weight", "mri_iterations")}
    runs = {
        "SigPy, CSR matrix": (partial(sigpy, sparse_products(case.channels[0].operator)), theirs),
        "SigPy, our projector": (lent, theirs),
        "Ours, SigPy's weights": (ours, own | weights),
        "Ours": (ours, own),
    }
    course(ours, case, own, most=2)  # Fills the cache.
    rounds = [[course(solve, case, settings) for solve, settings in runs.values()] for _ in range(repeats)]

    print(
        f"{torch.get_num_threads()} thread(s)\n{'':24}{'seconds':>8}{'speed-up':>10}{'by round':>14}{'SSIM':>8}  steps"
    )
    for index, (name, (_, settings)) in enumerate(runs.items()):
        (seconds, scores), ratios = (
            median_low(row[index] for row in rounds),
            [row[0][0] / row[index][0] for row in rounds],
        )
        spread, missed = f"{min(ratios):.1f} to {max(ratios):.1f}", ", MISSES THE TARGET" * (scores[-1] < TARGET)
        figures = f"{seconds:8.2f}{median(ratios):10.1f}{spread:>14}{scores[-1]:8.4f}"
        print(f"{name:24}{figures}  {len(scores)} × {settings['steps']}{missed}")


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("--subject", default="subject04")
    parser.add_argument("--repeats", type=int, default=7)
    parser.add_argument("--search", action="store_true", help="tune both first, which takes half an hour")
    options = parser.parse_args()
    compare(options.subject, options.repeats, options.search)
