"""Gives every method the same effort: a fixed number of runs of one derivative-free search, in log space."""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np
import scipy.optimize

from jointrecon_torch.app.commands.study.cases import CONFIGS, StudyCase
from jointrecon_torch.app.commands.study.methods import ROWS, Options, Parameters, job_of
from jointrecon_torch.app.commands.study.store import Store
from jointrecon_torch.app.config.reading import read_config

_FIRST_STEP, _LAST_STEP, _WIDEST = math.log(2.0), 0.05, math.log(300.0)
"""The search starts with factors of 2, ends at 5 %, and stays within a factor of 300 of its start. These are choices
for a search of some twenty runs, and they are the same for every method."""

_ROUGH, _CONVERGED = 8, 20
"""The iterations of a method that seeks a minimiser, during the search and afterwards. They are chosen for the
time that a study takes; docs/study.md gives what 80 iterations change."""


@dataclass(frozen=True)
class Space:
    """Positive numbers to search from `start`, and the keywords that they stand for."""

    start: tuple[float, ...]
    options: Callable[..., Options]


def search(score: Callable[..., float], start: tuple[float, ...], runs: int) -> tuple[float, ...]:
    """The best of at most `runs` points, by COBYQA. It is deterministic, so stored scores replay it."""
    seen: dict[tuple[float, ...], float] = {}

    def loss(logs: np.ndarray) -> float:
        point = tuple(_rounded(first * math.exp(log)) for first, log in zip(start, logs, strict=True))
        seen[point] = float(np.nan_to_num(score(*point), nan=-1))
        return -seen[point]

    if not start:
        return start
    settings = {"maxfev": runs, "initial_tr_radius": _FIRST_STEP, "final_tr_radius": _LAST_STEP}
    bounds = [(-_WIDEST, _WIDEST)] * len(start)
    scipy.optimize.minimize(loss, np.zeros(len(start)), method="COBYQA", bounds=bounds, options=settings)
    return max(seen, key=seen.__getitem__)


def tune(
    store: Store, case: StudyCase, parameters: Parameters, sampling: str, method: str, runs: int, lifelike: bool = False
) -> None:
    """Put a cell's best keywords into `parameters`, where the cells that build on it find them."""
    fixed: Options = {}
    if ROWS[method].parts == ("pet",):
        guides = {m: store.ssim(case, job_of(parameters, sampling, m, "mri")) for m in ("tv", "bregman_tv")}
        fixed["guide_method"] = max(guides, key=guides.__getitem__)

    def best(part: str) -> Options:
        if lifelike:
            space = _lifelike_space(method, part)
        else:
            space = _paper_space(sampling) if method == "coupled_bregman" else _SPACES[method, part]

        def score(*point: float) -> float:
            options = {"iterations": _ROUGH} | fixed | space.options(*point)
            return store.ssim(case, job_of(parameters, sampling, method, part, options))

        return {"iterations": _CONVERGED} | fixed | space.options(*search(score, space.start, runs))

    parameters.setdefault(sampling, {})[method] = {part: best(part) for part in ROWS[method].parts}


def _rounded(value: float) -> float:
    return float(f"{value:.3g}")


def _count(value: float, most: int = 150) -> int:
    return min(max(round(value), 1), most)


def _bregman(alpha: float, iterations: float) -> Options:
    solver = {"max_iterations": 10, "regulariser_steps": 10}
    return {"alpha": alpha, "iterations": _count(iterations, 50), "solver": solver}


def _joint(pet: float, mri: float, factor: float) -> Options:
    """`pet` and `mri` are in the units of TV's α, so that they keep their meaning as PET is rescaled."""
    return {"alpha": [_rounded(pet * factor), mri], "rescale": [factor, 1.0]}


def _level_sets(power: int) -> Callable[..., Options]:
    def options(pet: float, mri: float, smoothing: float) -> Options:
        alpha = [_rounded(value * smoothing**power) for value in (pet, mri)]
        return {"alpha": alpha, "smoothing": smoothing, "rescale": [0.1, 1.0]}

    return options


_SPACES = {
    ("mlem", "pet"): Space((20,), lambda count: {"iterations": _count(count)}),
    ("mlem", "mri"): Space((), lambda: {"iterations": 1}),
    ("tv", "pet"): Space((3,), lambda alpha: {"alpha": alpha}),
    ("tv", "mri"): Space((100,), lambda alpha: {"alpha": alpha}),
    ("bregman_tv", "pet"): Space((0.4, 8), _bregman),
    ("bregman_tv", "mri"): Space((8, 10), _bregman),
    ("joint_tv", "both"): Space((3, 100, 0.05), _joint),
    ("nuclear_tv", "both"): Space((3, 100, 0.05), _joint),
    ("qpls", "both"): Space((0.3, 30, 0.01), _level_sets(2)),
    ("lpls", "both"): Space((0.2, 60, 0.02), _level_sets(1)),
    ("bowsher", "pet"): Space(
        (2, 6), lambda alpha, count: {"alpha": alpha, "neighbours": _count(count, 24), "penalty": "absolute"}
    ),
    ("directional_tv", "pet"): Space((1, 0.03), lambda alpha, edge: {"alpha": alpha, "edge": edge}),
}
"""Each start is a rough guess for the BrainWeb cases, whose PET reaches 10 and whose MRI reaches 1."""

_LIFELIKE_STARTS = {
    ("mlem", "pet"): (80,),
    ("tv", "pet"): (10,),
    ("bregman_tv", "pet"): (0.4, 17),
    ("bregman_tv", "mri"): (8, 5),
    ("joint_tv", "both"): (3, 60, 0.003),
    ("nuclear_tv", "both"): (3, 60, 0.002),
    ("qpls", "both"): (0.02, 210, 0.0022),
    ("lpls", "both"): (0.17, 40, 0.022),
    ("directional_tv", "pet"): (3, 0.0124),
}
"""About the best points on the paper's fully sampled case, which has the same scale and the same true counts."""


def _lifelike_space(method: str, part: str) -> Space:
    """As for the paper's cases. In the paper's method the MRI borrows nothing, so only PET's three are searched."""
    if method != "coupled_bregman":
        return replace(_SPACES[method, part], start=_LIFELIKE_STARTS.get((method, part), _SPACES[method, part].start))

    def options(alpha: float, odds: float, iterations: float) -> Options:
        return {
            "alpha": [alpha, 1.0],
            "own_weight": [_rounded(odds / (1 + odds)), 1.0],
            "iterations": [_count(iterations), 24],
            "solver": {"max_iterations": 3, "regulariser_steps": 15},
        }

    return Space((0.2, 0.05, 40), options)


def _paper_space(sampling: str) -> Space:
    """From the sampling's config: α, β, the number of iterations, and the odds of each own weight below 1."""
    config = read_config(CONFIGS / "brainweb" / f"{sampling}.toml")
    alpha, weights, counts, solvers = (
        [config.setting(name, key) for name in config.channels]
        for key in ("alpha", "own_weight", "iterations", "solver")
    )

    def options(pet: float, mri: float, length: float, *odds: float) -> Options:
        free = (_rounded(value / (1 + value)) for value in odds)
        return {
            "alpha": [pet, mri],
            "own_weight": [next(free) if 0 < weight < 1 else weight for weight in weights],
            "iterations": [_count(math.sqrt(length) * count) for count in counts],
            "solver": [{key: value for key, value in table.items() if key != "tolerance"} for table in solvers],
        }

    return Space((*alpha, 1.0, *(w / (1 - w) for w in weights if 0 < w < 1)), options)
