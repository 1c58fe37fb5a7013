"""Holds the cases of a step against their data, one by one, for the hooks that end a run."""

import itertools
from collections.abc import Iterator
from dataclasses import dataclass, replace

from torch import Tensor

from jointrecon_torch.model.channel import Channel
from jointrecon_torch.solvers.additions.protocol import Step
from jointrecon_torch.solvers.checking.comparison import Residual, residual_of
from jointrecon_torch.trees import map_tensors


@dataclass(frozen=True)
class OneCase:
    """A case without batch dimensions. `spacing` is in units of the finest voxel size, and `label` is for messages."""

    channel: Channel
    image: Tensor
    rough: Tensor
    seen: Tensor
    spacing: tuple[float, ...]
    label: str

    def residual(self, image: Tensor) -> Residual:
        """Where this case's data contradict an image."""
        return residual_of(self.channel, image, self.rough, self.spacing, self.seen)


def cases_of(step: Step) -> Iterator[OneCase]:
    """In the order of the flattened batch."""
    channel, subproblem = step.channel, step.subproblem
    spacing = tuple(1 / weight for weight in subproblem.nabla.axis_weights)
    for number, index in enumerate(itertools.product(*map(range, channel.batch))):

        def own(tensor: Tensor, index: tuple[int, ...] = index) -> Tensor:
            batched = tensor.ndim > len(channel.operator.data_shape)
            return tensor.expand(channel.data.shape)[index] if batched else tensor

        alone = replace(channel, fidelity=map_tensors(own, channel.fidelity)) if index else channel
        label = f"{channel.name} in case {number}" if index else str(channel.name)
        yield OneCase(alone, step.image[index], subproblem.rough[index], own(subproblem.data.seen), spacing, label)


def residuals_of(step: Step) -> Iterator[tuple[str, Residual]]:
    """Each case's label and residual, if the channel is like PET: the bounds for a failure were measured on that."""
    like_pet = step.channel.fidelity.counted or step.channel.operator.nonnegative_entries
    if like_pet and not step.image.is_complex() and step.image.isfinite().all():
        for case in cases_of(step):
            yield case.label, case.residual(case.image)
