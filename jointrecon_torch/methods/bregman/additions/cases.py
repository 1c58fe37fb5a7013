"""Holds the cases of a step against their data, one by one, for the hooks that end a run."""

from collections.abc import Iterator
from dataclasses import dataclass

from torch import Tensor

from jointrecon_torch.analysis.comparison import Residual, residual_of
from jointrecon_torch.methods.bregman.additions.protocol import Step
from jointrecon_torch.model.channel import Channel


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
    for number, index in enumerate(channel.indices()):
        alone = subproblem.of_case(index)
        label = f"{channel.name} in case {number}" if index else str(channel.name)
        yield OneCase(alone.channel, step.image[index], alone.rough, alone.data.seen, spacing, label)


def residuals_of(step: Step) -> Iterator[tuple[str, Residual]]:
    """Each case's label and residual, if the channel is like PET: the bounds for a failure were measured on that."""
    like_pet = step.channel.fidelity.counted or step.channel.operator.nonnegative_entries
    if like_pet and not step.image.is_complex() and step.image.isfinite().all():
        for case in cases_of(step):
            yield case.label, case.residual(case.image)
