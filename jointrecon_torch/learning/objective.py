"""The mean joint SSIM of a model over cases that the ranks share, and its gradient."""

import math
from collections.abc import Sequence
from typing import Any

import torch

from jointrecon_torch.learning import ranks
from jointrecon_torch.learning.case import Case
from jointrecon_torch.learning.fingerprint import fingerprint
from jointrecon_torch.learning.module import CoupledBregman
from jointrecon_torch.solvers.inner.settings import BREGMAN_SOLVER, with_fusion_decided
from jointrecon_torch.solvers.parameters import per_channel


class Objective:
    """Holds this rank's cases, numbered with the training ones first. It reads no others."""

    def __init__(
        self,
        model: CoupledBregman,
        cases: Case | Sequence[Case],
        validation: Case | Sequence[Case],
        steps: int,
    ) -> None:
        if not isinstance(model, CoupledBregman):
            raise TypeError(f"The model must be a CoupledBregman, not {type(model).__name__}.")
        cases, validation = ([c] if isinstance(c, Case) else c for c in (cases, validation))
        self.model, self.steps, self.count = model, steps, len(cases)
        self.learned = [parameter for parameter in model.parameters() if parameter.requires_grad]
        if not self.count or not self.learned:
            raise ValueError("Tuning needs at least one case, and a parameter that is not frozen.")
        self.cases = {
            i: cases[i] if i < self.count else validation[i - self.count]
            for i in ranks.share(self.count + len(validation))
        }
        if not all(isinstance(case, Case) for case in self.cases.values()):
            raise TypeError("Each case must be a Case, as in Case(channels, truths).")
        names = ranks.merged({i: tuple(str(c.name) for c in case.channels) for i, case in self.cases.items()})
        if wrong := [len(listed) for listed in names if len(listed) != len(model.alpha)]:
            raise ValueError(f"The model has alpha for {len(model.alpha)} channels, but a case has {wrong[0]}.")
        self.names = names[0]

    def evaluate(self, with_gradient: bool) -> tuple[float, float | None]:
        """The training and the validation score. The parameters' `grad` becomes that of minus the first."""
        # Sums in float64 make the result all but independent of how the cases are shared.
        sums = [torch.zeros_like(p, dtype=torch.float64, device="cpu") for p in self.learned]
        scores, mode = {}, self.model.training
        for index, case in self.cases.items():
            self.model.train(index < self.count)
            with torch.set_grad_enabled(with_gradient and index < self.count):
                joint = case.ssim(self.model(case, solver=self._solvers(case)).images).sum(-1)
                if joint.requires_grad:
                    gradients = torch.autograd.grad(-joint.sum(), self.learned, materialize_grads=True)
                    sums = [total + gradient.cpu() for total, gradient in zip(sums, gradients, strict=True)]
            scores[index] = joint.detach().flatten().tolist()
        self.model.train(mode)

        listed = ranks.merged(scores)
        training, validation = (
            [s for case in part for s in case] for part in (listed[: self.count], listed[self.count :])
        )
        totals = [torch.stack(parts).sum(0) for parts in zip(*ranks.gathered(sums), strict=True)]
        if not (math.isfinite(sum(training + validation)) and all(t.isfinite().all() for t in totals)):
            raise ValueError("The joint SSIM or its gradient is not finite. Lower the learning rates.")
        for parameter, total in zip(self.learned, totals, strict=True):
            parameter.grad = (total / len(training)).to(parameter)
        return sum(training) / len(training), sum(validation) / len(validation) if validation else None

    def fingerprints(self) -> dict[str, Any]:
        """What a checkpoint has to share with this tuning. A network's random start does not count."""
        model, cases = self.model, ranks.merged({i: fingerprint(case) for i, case in self.cases.items()})
        layout = [(name, tuple(p.shape), p.requires_grad) for name, p in model.named_parameters()]
        return {
            "cases": cases[: self.count],
            "validation cases": cases[self.count :],
            "starting values": fingerprint([*model.alpha, *model.own_weight]),
            "settings": fingerprint([model.iterations, model.options, layout]),
        }

    def _solvers(self, case: Case) -> list[Any]:
        """The model's solvers, compiled if the whole tuning repays that, though one run would not."""
        given = per_channel(self.model.options.get("solver"), len(case.channels), "solver")
        solvers, first = [solver or BREGMAN_SOLVER for solver in given], case.channels[0]
        pixels = math.prod((*first.batch, *first.shape))
        return with_fusion_decided(solvers, self.model.iterations, pixels, runs=self.steps * self.count)
