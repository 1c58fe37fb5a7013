"""The mean score of a model over cases that the ranks share, and its gradient."""

import itertools
import logging
import math
from collections.abc import Iterable, Iterator, Sized
from typing import Any

import torch
from torch import Tensor, nn

from jointrecon_torch.learning import ranks
from jointrecon_torch.learning.case import Case
from jointrecon_torch.learning.scores import Loss, measure_of
from jointrecon_torch.methods.automatic import Automatic
from jointrecon_torch.methods.bregman.module import CoupledBregman
from jointrecon_torch.methods.method import Method, reconstruct
from jointrecon_torch.methods.pooled.method import Pooled
from jointrecon_torch.model.fingerprint import fingerprint

_log = logging.getLogger(__name__)


class Source:
    """The training or the validation cases. Of a list, this rank holds its share, and reads no others.

    A loader, which is anything that can only be iterated, is each rank's own.
    """

    def __init__(self, given: Any, first_number: int = 0) -> None:
        given = [given] if isinstance(given, Case) else given
        self.is_loader = not hasattr(given, "__getitem__")
        if self.is_loader and not isinstance(given, Iterable):
            raise TypeError(f"Cases come as a Case, a list of them or a DataLoader, not as a {type(given).__name__}.")
        self._given, self.count = given, 0 if self.is_loader else len(given)
        own = (number - first_number for number in ranks.share(first_number + self.count))
        self.cases = {index: given[index] for index in own if index >= 0}

    def whole(self) -> Iterable[tuple[int, Any]]:
        """Each of this rank's cases or batches, with a number that no other rank has."""
        return zip(ranks.share(2**62), self._given, strict=False) if self.is_loader else self.cases.items()

    def steps(self) -> Iterator[dict[int, Any]]:
        """What each step takes: all of a list, and the next batch of a loader."""
        while not self.is_loader:
            yield self.cases
        for epoch in itertools.count():
            getattr(getattr(self._given, "sampler", None), "set_epoch", int)(epoch)
            batches = None
            for number, batch in self.whole():
                yield (batches := {number: batch})
            if batches is None:
                raise ValueError("The loader gives no more cases. Give one that can be iterated again, or fewer steps.")

    def fingerprint(self) -> Any:
        """A loader is known only by its size, since it may shuffle and simulate."""
        if self.is_loader:
            dataset = getattr(self._given, "dataset", None)
            return ["loader", repr(len(dataset) if isinstance(dataset, Sized) else None)]
        return ranks.merged({index: fingerprint(case) for index, case in self.cases.items()})


class Objective:
    """`warnings` are those of the last evaluation's results, on all ranks."""

    def __init__(self, model: nn.Module, cases: Any, validation: Any, loss: Loss | str | None, steps: int) -> None:
        if not isinstance(model, nn.Module):
            raise TypeError(f"The model must be a method or another nn.Module, not {type(model).__name__}.")
        if isinstance(model, Automatic):
            raise ValueError("Automatic has no parameters of its own. Tune what it chooses: reconstruct(case).method.")
        self.model, self.steps, self.warnings = model, steps, list[str]()
        self.methods = [module for module in model.modules() if isinstance(module, Method)]
        self._reached: set[str] | None = None
        self.learned = {name: p for name, p in model.named_parameters() if p.requires_grad}
        self.training = Source(cases)
        if not (self.training.count or self.training.is_loader) or not self.learned:
            raise ValueError("Tuning needs at least one case, and a parameter that is not frozen.")
        self.validation = Source(validation, self.training.count)
        first = next(batches := self.training.steps())
        self._batches = itertools.chain([first], batches)
        _note_untrained(model, first.values())
        described = ranks.merged({index: _description(case) for index, case in first.items()})
        self.measure = measure_of(loss, [scored for _, scored in described])
        self.names = described[0][0]
        described += ranks.merged({index: _description(case) for index, case in self.validation.cases.items()})
        if isinstance(model, CoupledBregman) and (
            wrong := [len(names) for names, _ in described if len(names) not in (0, len(model.alpha))]
        ):
            raise ValueError(f"The model has alpha for {len(model.alpha)} channels, but a case has {wrong[0]}.")

    def evaluate(self, with_gradient: bool) -> tuple[float, float | None]:
        """The training and the validation score. The parameters' `grad` becomes that of minus the first."""
        # Sums in float64 make the result all but independent of how the cases are shared.
        parameters = list(self.learned.values())
        sums = [
            torch.zeros_like(p, dtype=torch.promote_types(p.dtype, torch.float64), device="cpu") for p in parameters
        ]
        modes, self.warnings = {module: module.training for module in self.model.modules()}, []
        try:
            with torch.set_grad_enabled(with_gradient):
                training = self._scores(next(self._batches).items(), "Case", sums)
            with torch.no_grad():
                validation = self._scores(self.validation.whole(), "Validation case", None)
        finally:
            for module, mode in modes.items():
                module.training = mode

        totals = [torch.stack(parts).sum(0) for parts in zip(*ranks.gathered(sums), strict=True)]
        if not (math.isfinite(sum(training + validation)) and all(t.isfinite().all() for t in totals)):
            raise ValueError(f"The {self.measure.name} or its gradient is not finite. Lower the learning rates.")
        if with_gradient:
            moved = (name for name, total in zip(self.learned, totals, strict=True) if total.any())
            self._reached = {*(self._reached or ()), *moved}
        self.warnings += self._idle()
        for parameter, total in zip(parameters, totals, strict=True):
            parameter.grad = (total / len(training)).to(parameter)
        return sum(training) / len(training), sum(validation) / len(validation) if validation else None

    def _scores(self, cases: Iterable[tuple[int, Any]], label: str, sums: list[Tensor] | None) -> list[float]:
        """Those of all ranks. For training, minus their gradients are added to `sums`."""
        self.model.train(sums is not None)
        scores, warnings = {}, {}
        for number, case in cases:

            def run(given: Any, number: int = number) -> Any:
                output = self._output(given)
                warnings[number] = [f"{label} {number + 1}: {text}" for text in getattr(output, "warnings", ())]
                return output

            score = self.measure.score(run, case)
            if sums is not None and score.requires_grad:
                found = torch.autograd.grad(-score.sum(), list(self.learned.values()), materialize_grads=True)
                sums[:] = [total + gradient.cpu() for total, gradient in zip(sums, found, strict=True)]
            elif sums is not None and torch.is_grad_enabled():
                raise ValueError("The loss does not depend on any parameter of the model. Do not detach the images.")
            scores[number] = score.detach().flatten().tolist()
        self.warnings += itertools.chain(*ranks.merged(warnings))
        return list(itertools.chain(*ranks.merged(scores)))

    def _output(self, case: Any) -> Any:
        model = self.model
        if isinstance(model, CoupledBregman | Pooled):
            # The exact gradient through other channels' subgradients is too rough to follow.
            gradient = model.options.get("gradient", "damped")
            return model(case, gradient="separate" if gradient == "damped" and self.measure.separate else gradient)
        return reconstruct(case, model) if isinstance(model, Method) else model(case)

    def _idle(self) -> list[str]:
        """A warning for the constants on which no score has depended. An own weight may rest at its bound."""
        constants = {parameter for method in self.methods for parameter in method.constants()}
        names = [
            name for name, parameter in self.learned.items() if parameter in constants and "own_weight" not in name
        ]
        if self._reached is None or not (idle := [name for name in names if name not in self._reached]):
            return []
        warning = f"The score has no gradient in {', '.join(idle)}, which therefore stay as they are."
        if any("pool" in method.options for method in self.methods if isinstance(method, CoupledBregman)):
            warning += " A pooled image does not depend on its channel's alpha: tune Pooled, or give pool=False."
        return [warning]

    def summary(self) -> dict[str, list[float]]:
        """That of the model's first method."""
        return self.methods[0].summary() if self.methods else {}

    def fingerprints(self) -> dict[str, Any]:
        """What a checkpoint has to share with this tuning. A network's random start does not count."""
        layout = [(name, tuple(p.shape), p.requires_grad) for name, p in self.model.named_parameters()]
        names = ("iterations", "options")
        settings = [getattr(method, name) for method in self.methods for name in names if hasattr(method, name)]
        return {
            "cases": self.training.fingerprint(),
            "validation cases": self.validation.fingerprint(),
            "starting values": fingerprint([p for method in self.methods for p in method.constants()]),
            "settings": fingerprint([*settings, layout]),
        }


def _note_untrained(model: nn.Module, cases: Iterable[Any]) -> None:
    """An operator's Parameter that the model does not hold would stay as it is, without a word."""
    own, channels = set(model.parameters()), [c for case in cases if isinstance(case, Case) for c in case.channels]
    named = ((f"{n} of {c.name}", p) for c in channels for n, p in c.operator.named_parameters())
    if names := sorted({name for name, parameter in named if parameter.requires_grad and parameter not in own}):
        _log.warning("%s will not be trained. Make it an attribute of the model.", " and ".join(names))


def _description(case: Any) -> tuple[tuple[str, ...], bool]:
    """The names of its channels, and whether it has a truth."""
    return (tuple(str(c.name) for c in case.channels), case.scored) if isinstance(case, Case) else ((), True)
