"""Watches a run: the progress bar, the last finished iteration, and a few scores on the way."""

from dataclasses import replace

import torch
from tqdm import tqdm

from jointrecon_torch.app.experiment import Experiment
from jointrecon_torch.solvers.result import Result
from jointrecon_torch.solvers.status import UNFINISHED, Status

_SCORED_ITERATES = 10


class Watcher:
    """The callback of a run. `curves[channel]` maps iterations to their SSIM."""

    def __init__(self, experiment: Experiment) -> None:
        self.experiment = experiment
        self.last: Result | None = None
        self.curves: list[dict[int, float]] = [{} for _ in experiment.channels]
        counts = experiment.arguments.get("iterations", [None])
        self.total = None if None in counts else max(counts)

    def run(self, quiet: bool) -> tuple[Result, bool]:
        """The result, and whether Ctrl-C cut it short."""
        try:
            with (
                tqdm(total=self.total, desc="Reconstructing", leave=False, disable=quiet) as self.bar,
                torch.no_grad(),
            ):
                return self.experiment.run(self), False
        except KeyboardInterrupt:
            if self.last is None:
                raise
        reasons = tuple("was interrupted" if why == UNFINISHED else why for why in self.last.reasons)
        return replace(self.last, status=Status.STOPPED, reasons=reasons), True

    def __call__(self, result: Result) -> None:
        self.last, done = result, max(result.iterations)
        self.bar.update(done - self.bar.n)
        # Where the length is not known, the steps between scores grow with it.
        if done % -(-(self.total or max(done, 30)) // _SCORED_ITERATES) == 0 or done == 1:
            self.score(result)

    def score(self, result: Result) -> None:
        rows = zip(self.experiment.references, self.curves, result.images, result.iterations, strict=True)
        for reference, curve, image, count in rows:
            if reference.truth is not None and count not in curve:
                curve[count] = float(reference.ssim(image))
