"""Compares ways to tune on the 64² phantom. Joint SSIM is PET's plus MRI's; times are CPU seconds.

python benchmarks/tuning_methods.py gradients   # Exact, damped and truncated gradients at depth.
python benchmarks/tuning_methods.py searches    # Gradients, Nelder-Mead and random search in equal time.
"""

import argparse
import contextlib
import itertools
import time
from collections.abc import Callable
from pathlib import Path

import numpy as np
import torch
from scipy.optimize import minimize
from torch.nn.utils import parameters_to_vector, vector_to_parameters

import jointrecon_torch as jr
from jointrecon_torch.app import load
from jointrecon_torch.app.commands.tune.cases import case_of

CASE = case_of(load(Path(__file__).parents[1] / "configs" / "tuning" / "phantom.toml"))
STARTS = [(2.0, 2.0), (0.125, 32.0), (0.125, 2.0), (2.0, 32.0)]
"""α and β, with λ = μ = 0.5."""

GRADIENTS = {
    "exact": {"gradient": "exact"},
    "damped": {"gradient": "damped"},
    "exact, last 5": {"gradient": "exact", "gradient_iterations": 5},
    "damped, last 15": {"gradient": "damped", "gradient_iterations": 15},
}


def joint_ssim(model: jr.CoupledBregman, free: np.ndarray | None = None) -> torch.Tensor:
    """The score, after setting the model's free values: log α, and the logits of the weights."""
    if free is not None:
        vector_to_parameters(torch.tensor(free, dtype=torch.float32), model.parameters())
    return CASE.ssim(model(CASE).images).sum()


def free_values(model: jr.CoupledBregman) -> np.ndarray:
    return parameters_to_vector(model.parameters()).detach().numpy().astype(float)


def gradients(starts: list, steps: int) -> None:
    """Each gradient's cosine with the trend, at six points, and where a tuning with it ends."""
    deep = {"iterations": 30, "solver": jr.PDHG(4, None, 15, fused=True)}
    points = [(alpha, 0.5) for alpha in STARTS] + [((0.5, 8.0), (0.1, 0.9)), ((0.5, 8.0), (0.7, 0.3))]
    trends = []
    for point in points:
        model = jr.CoupledBregman(*point, **deep)
        here, shifts = free_values(model), 0.3 * np.eye(4)
        with torch.no_grad():
            trends.append(torch.stack([joint_ssim(model, here + s) - joint_ssim(model, here - s) for s in shifts]))
    joint_ssim(model).backward()  # Compiles, outside the timing.
    print(f"| Gradient | Cosine: least, median | Joint SSIM after {steps} steps | Seconds a gradient |")
    for label, options in GRADIENTS.items():
        cosines, began = [], time.process_time()
        for point, trend in zip(points, trends, strict=True):
            model = jr.CoupledBregman(*point, **deep, **options)
            slope = torch.cat(torch.autograd.grad(joint_ssim(model), list(model.parameters())))
            cosines.append(float(torch.cosine_similarity(slope, trend, 0)))
        seconds = (time.process_time() - began) / len(points)
        models = [jr.CoupledBregman(alpha, 0.5, **deep, **options) for alpha in starts]
        ends = ", ".join(f"{max(jr.tune(m, CASE, steps=steps, progress=False).training):.3f}" for m in models)
        print(f"| {label} | {min(cosines):.2f}, {np.median(cosines):.2f} | {ends} | {seconds:.1f} |", flush=True)


Record = Callable[[float], None]


def adam(model: jr.CoupledBregman, record: Record) -> None:
    jr.tune(model, CASE, steps=10_000, progress=False, callback=lambda course: record(course.training[-1]))


@torch.no_grad()
def nelder_mead(model: jr.CoupledBregman, record: Record) -> None:
    def loss(free: np.ndarray) -> float:
        record(score := float(joint_ssim(model, free)))
        return -score

    while True:  # It starts afresh from where it converged.
        start = free_values(model)
        simplex = np.vstack([start, start + np.eye(len(start))])
        minimize(loss, start, method="Nelder-Mead", options={"initial_simplex": simplex, "adaptive": True})


@torch.no_grad()
def random_search(model: jr.CoupledBregman, record: Record) -> None:
    """Uniform over α and β within a factor of 10, and over the logits of the weights."""
    start, random = free_values(model), np.random.default_rng(0)
    reach = np.repeat([np.log(10), 3.9], len(start) // 2)
    while True:
        record(float(joint_ssim(model, start + reach * random.uniform(-1, 1, len(start)))))


def searches(starts: list, budget: float) -> None:
    """The best score within a quarter of the budget and within all of it, averaged over the starts."""
    shallow = {"iterations": 15, "solver": jr.PDHG(2, None, 15, fused=True)}
    jr.tune(jr.CoupledBregman(starts[0], 0.5, **shallow), CASE, steps=1, progress=False)  # Compiles.
    print(f"| Parameters | Search | Evaluations | After {budget / 4:g} s | After {budget:g} s | Each start |")
    for knots, search in itertools.product((1, 5), (adam, nelder_mead, random_search)):
        logs = [timed(search, jr.CoupledBregman(a, 0.5, **shallow, knots=knots), budget) for a in starts]
        early, late = ([max(s for t, s in log if t <= limit) for log in logs] for limit in (budget / 4, budget))
        count, each = np.mean([len(log) for log in logs]), ", ".join(f"{score:.3f}" for score in late)
        row = f"{count:.0f} | {np.mean(early):.3f} | {np.mean(late):.3f} | {each}"
        print(f"| {4 * knots} | {search.__name__} | {row} |", flush=True)


def timed(search: Callable, model: jr.CoupledBregman, budget: float) -> list[tuple[float, float]]:
    """The time and the score of each evaluation."""
    log, began = [], time.process_time()

    def record(score: float) -> None:
        if (seconds := time.process_time() - began) > budget:
            raise TimeoutError
        log.append((seconds, score))

    with contextlib.suppress(TimeoutError):
        search(model, record)
    return log


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("experiment", choices=("gradients", "searches"))
    parser.add_argument("--starts", type=int, default=2, choices=range(1, 5))
    parser.add_argument("--steps", type=int, default=10, help="gradients: the steps of each tuning")
    parser.add_argument("--seconds", type=float, default=16, help="searches: the budget of each")
    options = parser.parse_args()
    torch.set_num_threads(1)
    if options.experiment == "gradients":
        gradients(STARTS[: options.starts], options.steps)
    else:
        searches(STARTS[: options.starts], options.seconds)
