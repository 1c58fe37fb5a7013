"""Maximises the joint SSIM of a `CoupledBregman` by gradient."""

import copy
import math
import os
import tempfile
from collections.abc import Callable, Sequence
from dataclasses import asdict, replace
from pathlib import Path
from typing import Any

import torch
from torch import Tensor

from jointrecon_torch.learning import checkpoint as files
from jointrecon_torch.learning import ranks
from jointrecon_torch.learning.case import Case
from jointrecon_torch.learning.course import Tuning
from jointrecon_torch.learning.fingerprint import alike, fingerprint
from jointrecon_torch.learning.module import CoupledBregman
from jointrecon_torch.learning.objective import Objective
from jointrecon_torch.tensors import check_count

_HALVING_STEPS = 15
"""The learning rates fall as 1 / (1 + step / this). They ignore `steps`, so a tuning can be continued.
The value is a choice: half of the default number of steps, so that a default tuning ends at a third of its rate."""

_MOMENTA = (0.6, 0.9)
"""Adam's. They remember 1 / (1 − β) = 2.5 and 10 steps, a choice to suit a tuning of tens of steps. The usual ones
remember 10 and 1000, and would overshoot."""


def tune(
    model: CoupledBregman,
    cases: Case | Sequence[Case],
    validation: Case | Sequence[Case] = (),
    *,
    steps: int = 30,
    learning_rate: float = 0.4,
    network_learning_rate: float = 0.01,
    checkpoint: str | os.PathLike[str] | None = None,
    progress: bool = True,
    callback: Callable[[Tuning], Any] | None = None,
) -> Tuning:
    """Tune `model` with Adam, and leave it with the best parameters seen, even if interrupted.

    Within a `torch.distributed` process group the ranks share the cases, and all must make the same call.

    Args:
        cases: A step takes the gradient of each, one after the other. They may differ in size and operators.
        validation: Scored at every step. If there are any, they decide which step is the best.
        steps: Gradient steps, including those that the checkpoint holds.
        learning_rate: About how far a first step moves log α and the logit of an own weight.
        network_learning_rate: The same for the weights of the model's network.
        checkpoint: A file that is written after each step. If it exists, the tuning goes on from it.
        progress: Show a progress bar.
        callback: Gets the course so far after each step, and ends the tuning by returning a true value.
    """
    from tqdm.auto import tqdm

    check_count(steps, "steps")
    rates = (learning_rate, network_learning_rate)
    if not all(0 < rate < math.inf for rate in rates):
        raise ValueError(f"The learning rates must be finite and above 0, not {rates[0]} and {rates[1]}.")
    objective = Objective(model, cases, validation, steps)
    groups = [[*model.alpha, *model.own_weight], list(model.network.parameters()) if model.network else []]
    optimiser = torch.optim.Adam([{"params": group} for group in groups], betas=_MOMENTA)

    path = None if checkpoint is None else Path(checkpoint)
    problem = {"learning rates": fingerprint(rates), **objective.fingerprints()} if path else {}
    start = {"model": _state(model), "best": _state(model), "course": asdict(Tuning(objective.names))}
    saved = ranks.from_first(lambda: _resumed(path, problem, steps) or start)
    model.load_state_dict(saved["model"])
    if "optimiser" in saved:
        optimiser.load_state_dict(saved["optimiser"])
    course, best = Tuning(**saved["course"]), saved["best"]

    done, hidden = len(course.training), not (progress and ranks.is_first())
    bar = tqdm(desc="Tuning", total=steps, initial=done, unit="step", disable=hidden)
    warnings: dict[int, tuple[str, ...]] = {}
    numbers = {id(case): number for number, case in objective.cases.items()}
    hook = model.register_forward_hook(
        lambda _, given, result: warnings.update({numbers[id(given[0])]: result.warnings})
    )
    try:
        for step in range(done, steps + 1):
            training, checked = objective.evaluate(with_gradient=step < steps)
            course = replace(
                course,
                training=[*course.training, training],
                validation=[] if checked is None else [*course.validation, checked],
                parameters=[*course.parameters, model.summary()],
            )
            if course.best_step == step:
                best, course = _state(model), replace(course, warnings=_labelled(warnings, objective.count))
            stop = any(ranks.gathered(callback is not None and bool(callback(course))))
            if step < steps:
                for group, rate in zip(optimiser.param_groups, rates, strict=True):
                    group["lr"] = rate / (1 + step / _HALVING_STEPS)
                optimiser.step()
                if path and ranks.is_first():
                    state = {"model": _state(model), "optimiser": optimiser.state_dict(), "best": best}
                    files.save(path, "checkpoint", {"problem": problem, "course": asdict(course), **state})
                scores = f"joint SSIM {training:.4f}" + ("" if checked is None else f", validation {checked:.4f}")
                bar.set_postfix_str(scores, refresh=False)
                bar.update()
            if stop:
                break
    finally:
        hook.remove()
        bar.close()
        model.load_state_dict(best)
        model.zero_grad()
    return course


def _labelled(warnings: dict[int, tuple[str, ...]], training: int) -> list[str]:
    """The warnings of all ranks, whose cases are numbered with the `training` ones first."""
    everything = sorted(item for part in ranks.gathered(warnings) for item in part.items())
    return [
        (f"Case {number + 1}" if number < training else f"Validation case {number + 1 - training}") + f": {text}"
        for number, texts in everything
        for text in texts
    ]


def _state(model: CoupledBregman) -> dict[str, Any]:
    items = model.state_dict().items()
    return {k: v.to("cpu", copy=True) if isinstance(v, Tensor) else copy.deepcopy(v) for k, v in items}


def _resumed(path: Path | None, problem: dict[str, Any], steps: int) -> dict[str, Any] | None:
    if path is None:
        return None
    if not path.exists():
        path.parent.mkdir(parents=True, exist_ok=True)
        tempfile.TemporaryFile(dir=path.parent).close()  # Fails now, rather than after the first step.
        return None
    saved = files.load(path, "checkpoint")
    if differing := [name for name in problem if not alike(problem[name], saved["problem"].get(name))]:
        raise ValueError(
            f"{path} belongs to a tuning with other {' and '.join(differing)}. Move it away to start anew."
        )
    if (done := len(saved["course"]["training"])) > steps:
        raise ValueError(f"{path} already holds {done} steps. Ask for at least as many, not {steps}.")
    return saved
