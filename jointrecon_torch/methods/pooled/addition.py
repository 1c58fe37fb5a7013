"""Pooling as an addition: which channels it suits, and its hook at the end of a run."""

import math
from dataclasses import dataclass

import torch
from torch import Tensor

from jointrecon_torch._core.tensors import safe_divide
from jointrecon_torch._core.tracking import refuse_gradient
from jointrecon_torch.methods.bregman.additions.protocol import Addition, Memory, Step
from jointrecon_torch.methods.pooled.method import Pooled, pooled
from jointrecon_torch.model.noise import Noise
from jointrecon_torch.optimise.gradients import refuse
from jointrecon_torch.optimise.recompute import needs_gradient

_CONTRADICTED = -8.0
"""The support below which to warn. Matching pairs stayed above −5, from 15 thousand to 1.5 million counts."""


@dataclass(frozen=True)
class Pooling(Addition):
    """End on an image in which voxels that look alike in the partners' images share their data.

    It suits an image that is ≥ 0 and much noisier than its partners, such as PET beside MRI. The channel's iterations
    then serve only to lend edges. A run that needs gradients, or that its callback stops, is not pooled.

    Args:
        strength: The weight of the penalty, about 200 for a brain. By default withheld data choose it.
        trusting: Follow the partners everywhere, without asking withheld data whether they fit. With a `strength`
            that takes under half the time. What the counts plainly show is still given back.
        evaluations: Of the misfit, in each fit to all data. By default 25 to 35. Fewer are quicker and rougher.
    """

    strength: float | None = None
    trusting: bool = False
    evaluations: int | None = None

    replaces_image = True

    def __post_init__(self) -> None:
        refuse_gradient(self.strength, "The pooling's strength")
        if self.strength is not None and not 0 < self.strength < math.inf:
            raise ValueError(f"The pooling's strength must be above 0, not {self.strength}.")
        if self.trusting and self.strength is None:
            raise ValueError("A trusting pooling withholds no data to choose its strength by. Give a strength.")
        if self.evaluations is not None and not (isinstance(self.evaluations, int) and self.evaluations >= 2):
            raise ValueError(f"The pooling's evaluations must be a whole number from 2, not {self.evaluations}.")

    def finish(self, step: Step, memory: Memory) -> Step:
        if step.exact and needs_gradient(step.guides):
            refuse([f"the images that guide {step.channel.name}"], "pooling", "Give pool=False")
        with torch.no_grad():
            return self._pooled(step, memory)

    def _pooled(self, step: Step, memory: Memory) -> Step:
        channel, image, guides = step.channel, step.image, step.guides
        cases = [self._of_case(step, guides, index) for index in channel.indices()]
        shares = [float(safe_divide((case.image * case.borrowed).sum(), case.image.sum())) for case in cases]
        found = {"strength": [c.strength for c in cases], "support": [c.support for c in cases], "borrowed": shares}
        if self.trusting:
            del found["support"]
        memory["findings"] = {f"pooling_{key}": values if channel.batch else values[0] for key, values in found.items()}
        if guides:
            memory["disagreement"] = 1 - torch.stack([case.borrowed for case in cases]).reshape(image.shape)
        least = min(range(len(cases)), key=lambda k: cases[k].support)
        if cases[least].support < _CONTRADICTED:
            memory["warning"] = (
                f"The data of {channel.name}{f' in case {least}' if channel.batch else ''} contradict the anatomy that "
                f"the other images show, so only {100 * shares[least]:.0f} % of its image follows them. Check that "
                "all are of the same subject, and aligned."
            )
        return step.replace(image=torch.stack([case.image for case in cases]).reshape(image.shape))

    def _of_case(self, step: Step, guides: list[Tensor], index: tuple[int, ...]) -> Pooled:
        subproblem = step.subproblem.of_case(index)
        rough = subproblem.rough.clamp(min=0)
        if not rough.any():
            return Pooled(rough, torch.zeros_like(rough), 0.0, 0.0)
        noise, axis_weights = Noise(subproblem.channel, subproblem.data.seen), tuple(subproblem.nabla.axis_weights)
        own = [guide[index] for guide in guides]
        return pooled(noise, rough, own, axis_weights, self.strength, self.trusting, self.evaluations)
