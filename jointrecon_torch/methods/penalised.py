"""Reconstruction with any smooth penalty."""

from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import Any

import torch
from torch import Tensor

from jointrecon_torch._core.tracking import without_autocast
from jointrecon_torch.methods.inputs import checked_image, note_doubts
from jointrecon_torch.methods.method import Channels, Method, Priors, VoxelSize, unpacked
from jointrecon_torch.methods.result import Callback, Result, asks_to_stop, finished
from jointrecon_torch.methods.status import UNFINISHED, Status
from jointrecon_torch.optimise.lbfgs import Precision
from jointrecon_torch.optimise.smooth import SmoothProblem


class Penalised(Method):
    """Minimises Σ Hᵢ(Kᵢ uᵢ) + `penalty(*images)`: the channels' fidelities, unscaled, and a regulariser of your own.

    The gradient is that of the minimiser, so its memory does not grow with the iterations. It reaches the penalty's
    parameters, the data, the priors and the operators. The cases of a batch are solved one by one.

    Args:
        penalty: A smooth real scalar, with a second derivative if it is to be trained. It gets one case's image
            `(*shape,)` for each channel, and then each prior. A module becomes a part of the method.
        tolerance: It ends once five evaluations change the images by less than this share. Double precision takes a
            hundredth of its square.
        evaluations: The most that it may take. Each is a projection, a back-projection and a gradient of the penalty.

    Example:
        >>> noisy = jr.Channel(jr.Identity((3,)), jr.Gaussian(torch.tensor([0.0, 4.0, 0.0])))
        >>> jr.reconstruct(noisy, jr.Penalised(lambda u: u.diff().square().sum() / 2)).images[0].round(decimals=3)
        tensor([1., 2., 1.])
    """

    def __init__(self, penalty: Callable[..., Tensor], *, tolerance: float = 1e-6, evaluations: int = 2000) -> None:
        super().__init__()
        if isinstance(penalty, type) or not callable(penalty):
            raise TypeError(f"The penalty must be a function of the images or an nn.Module, not {penalty!r}.")
        self.penalty, self.precision = penalty, Precision(tolerance, evaluations)

    def forward(
        self, channels: Channels, *, priors: Priors = (), voxel_size: VoxelSize = None, callback: Callback | None = None
    ) -> Result:
        """Reconstruct. The penalty has to know the voxel size itself."""
        channels, priors, _ = unpacked(self, channels, priors, voxel_size)
        note_doubts(channels)
        known, first = [checked_image(prior, channels[0]) for prior in priors], channels[0]
        problems = [
            SmoothProblem.of([c.of_case(index) for c in channels], self._with([prior[index] for prior in known]))
            for index in first.indices()
        ]
        cases, done, converged = [problem.starts for problem in problems], 0, True

        def result(status: Status, reason: str, count: int) -> Result:
            images = tuple(torch.stack(own).reshape(*first.batch, *first.shape) for own in zip(*cases, strict=True))
            names, each = tuple(str(channel.name) for channel in channels), len(channels)
            return Result(images, names, status, (count,) * each, (reason,) * each, ndim=len(first.shape), _method=self)

        stopped = False
        for number, problem in enumerate(problems):

            def watch(images: Sequence[Tensor], count: int, number: int = number, before: int = done) -> bool:
                nonlocal stopped
                cases[number] = images
                stopped = asks_to_stop(callback, result(Status.RUNNING, UNFINISHED, before + count))
                return stopped

            with without_autocast(first.data.device):
                cases[number], ending = problem.solved(self.precision, None if callback is None else watch)
            done, converged = done + ending.evaluations, converged and ending.converged
            if stopped:
                return finished(result(Status.STOPPED, UNFINISHED, done), channels, None)
        if converged:
            return finished(result(Status.COMPLETED, "met the tolerance", done), channels, callback)
        warning = (
            f"The minimisation has not converged in {self.precision.evaluations} evaluations, so its gradient is "
            "rough. Allow more, or check that the penalty is smooth and bounded below."
        )
        ended = replace(result(Status.LIMIT, "reached the limit of evaluations", done), warnings=(warning,))
        return finished(ended, channels, callback)

    def _with(self, priors: Sequence[Tensor]) -> Callable[..., Tensor]:
        return lambda *images: self.penalty(*images, *priors)

    def settings(self) -> dict[str, Any]:
        return {"penalty": self.penalty, **vars(self.precision)}
