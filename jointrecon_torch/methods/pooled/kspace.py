"""Pooling for undersampled k-space: what was not measured is filled in from the detail of other images."""

import dataclasses
from collections.abc import Mapping, Sequence
from typing import Any

import torch
from torch import Tensor

from jointrecon_torch._core.tensors import check_count, safe_divide
from jointrecon_torch.analysis.trust import Trust
from jointrecon_torch.methods.bregman.additions.protocol import Memory, Step
from jointrecon_torch.methods.pooled.base import BasePool, PooledImage, concluded
from jointrecon_torch.model.channel import Channel
from jointrecon_torch.model.fidelities import Gaussian
from jointrecon_torch.model.noise import Noise
from jointrecon_torch.model.withheld import Withheld, split
from jointrecon_torch.optimise.recompute import needs_gradient
from jointrecon_torch.optimise.splitting import Splitting
from jointrecon_torch.regularisers.shrinkage import Detail, Shrinkage

_WITHHELD = 0.15
"""With more lines missing, the trial would be of a scan that needs its guides far more than this one."""

_TRUST = Trust(beyond=1.3, presumed=0.5, agreement=30.0, ceiling=1.2)

_REGION = 0.08
"""σ of a region that is judged, as a share of the image's longest side."""


class KSpacePool(BasePool):
    """Ends a channel of undersampled k-space on an image that borrows detail, as far as withheld lines bear it out.

    Args:
        strength: More removes more noise, and more detail.
        trusting: Follow the guides without asking withheld lines, which takes half the time.
        constants: Starting values, by name: see docs/pooling.md.
        iterations: Of each fit.
    """

    def __init__(
        self,
        strength: float | Tensor = 1.0,
        *,
        trusting: bool = False,
        constants: Mapping[str, float] | None = None,
        iterations: int = 30,
    ) -> None:
        check_count(iterations, "The pooling's iterations")
        super().__init__(strength, trusting, dataclasses.asdict(Shrinkage()), constants)
        self.iterations = iterations

    def settings(self) -> dict[str, Any]:
        return super().settings() | {"iterations": self.iterations}

    def prepare(self, step: Step, memory: Memory) -> Step:
        """The image without any guide. It is what this channel lends, and what it falls back on."""
        self.check_batch(step.channel)
        with torch.set_grad_enabled(needs_gradient((step.channel, list(self.parameters())))):
            images = [self._fitted(self._noise(step, index), (), index) for index in step.channel.indices()]
            return step.replace(image=torch.stack(images).reshape(step.image.shape))

    def finish(self, step: Step, memory: Memory) -> Step:
        lenders = [lender.image for lender in step.lenders if not lender.counted]
        with torch.set_grad_enabled(needs_gradient((step.channel, lenders, list(self.parameters())))):
            shrinkage, shape, like = self._shrinkage(step.image), step.image.shape, step.image.real.dtype
            guides = [u.to(like.to_complex() if u.is_complex() else like).expand(shape) for u in lenders]
            cases = [
                self._of_case(step, index, [shrinkage.detail_of(guide[index]) for guide in guides])
                for index in step.channel.indices()
            ]
            return concluded(step, memory, cases, self.trusting)

    def _of_case(self, step: Step, index: tuple[int, ...], guides: Sequence[Detail]) -> PooledImage:
        noise, alone = self._noise(step, index), step.image[index]
        strength, share, support = self.strength_of(index, alone).item(), torch.ones_like(alone.real), 0.0
        if not (guides and alone.any()):
            return PooledImage(alone, 0 * share, strength)
        if not self.trusting:
            share, support = self._tried(noise, guides, index)
        image = alone + share * (self._fitted(noise, guides, index) - alone) if share.any() else alone
        return PooledImage(image, share, strength, support)

    def _tried(self, noise: Noise, guides: Sequence[Detail], index: tuple[int, ...]) -> tuple[Tensor, float]:
        """Each voxel's share of the guided image, and the log-likelihood ratio of the withheld lines for that image."""
        channel = noise.channel
        kept, withheld = split(channel, noise, _WITHHELD)
        part = dataclasses.replace(channel, fidelity=kept)
        guided, alone = (self._fitted(noise, own, index, part) for own in (guides, ()))
        with_guides, without = ((noise.seen * withheld.terms(channel.operator(u))).sum() for u in (guided, alone))
        # The lines are missed by far more than their noise. That miss is what blurs the comparison.
        weight = safe_divide((noise.seen * withheld.inverse_variance() > 0).sum(), with_guides + without)
        widths = [_REGION * max(alone.shape)] * alone.ndim
        share = _TRUST.of(guided - alone, alone, channel, Withheld(withheld, noise.seen * weight), widths)[0]
        return share, (weight * (without - with_guides)).item()

    def _fitted(
        self, noise: Noise, guides: Sequence[Detail], index: tuple[int, ...], part: Channel | None = None
    ) -> Tensor:
        """From all data, or from a `part`."""
        channel = part or noise.channel
        if not (channel.data * noise.seen * channel.fidelity.inverse_variance()).any():
            return channel.back_project(0 * channel.data)
        problem = Splitting.of(channel, noise.dispersion)
        strength = self.strength_of(index, problem.right)
        return problem.solved(self._shrinkage(problem.right), guides, strength, self.iterations)

    def _noise(self, step: Step, index: tuple[int, ...]) -> Noise:
        subproblem = step.subproblem.of_case(index)
        return Noise(subproblem.channel, subproblem.data.seen)

    def _shrinkage(self, like: Tensor) -> Shrinkage:
        return Shrinkage(**self.learned(like))


def is_kspace(channel: Channel) -> bool:
    """Whether its data are complex, with Gaussian noise, and no image."""
    return isinstance(channel.fidelity, Gaussian) and channel.data.is_complex() and not channel.operator.gives_image
