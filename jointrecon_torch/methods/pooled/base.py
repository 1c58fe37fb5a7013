"""What all pooling shares: its parameters, and how it ends a channel."""

from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple, Self

import torch
from torch import Tensor, nn

from jointrecon_torch._core.tensors import brief, case_of, safe_divide
from jointrecon_torch.methods.bregman.additions.protocol import Addition, Memory, Step
from jointrecon_torch.methods.method import logarithm_of
from jointrecon_torch.model.channel import Channel


class PooledImage(NamedTuple):
    """An image, and how it came about."""

    image: Tensor
    borrowed: Tensor
    """From 0 to 1: how far each voxel follows the guides."""
    strength: float
    support: float = 0.0
    """The log-likelihood ratio of the withheld data, for an image that follows the guides closely over one without."""
    converged: bool = True


class BasePool(nn.Module, Addition):
    """One channel's strength and constants, as logarithms. `Pooled` has one for each pooled channel."""

    replaces_image = True

    def __init__(
        self, strength: Any, trusting: bool, known: Mapping[str, float], constants: Mapping[str, float] | None
    ) -> None:
        super().__init__()
        if unknown := set(constants or ()) - set(known):
            raise ValueError(f"Pooling has no constant {min(unknown)!r}. It has: {', '.join(known)}.")
        self.log_strength = None if strength is None else logarithm_of(strength, "The pooling's strength")
        pairs = (dict(known) | dict(constants or {})).items()
        self.log_constants = nn.ParameterDict({name: logarithm_of(value, name) for name, value in pairs})
        self.trusting = trusting

    @property
    def strength(self) -> Any:
        """A number, a list with one for each case, or None if withheld data are to choose it."""
        return None if self.log_strength is None else self.log_strength.detach().double().exp().tolist()

    @property
    def values(self) -> dict[str, float]:
        """The constants."""
        return {name: value.detach().double().exp().item() for name, value in self.log_constants.items()}

    def settings(self) -> dict[str, Any]:
        """The keywords that build it again."""
        return {"strength": self.strength, "constants": self.values, "trusting": self.trusting}

    def filled_in(self, findings: Mapping[str, Any]) -> Self:
        """With the choices that a run has made."""
        return self

    def strength_of(self, index: tuple[int, ...], like: Tensor) -> Any:
        """That of one case, with its gradient."""
        return None if self.log_strength is None else case_of(self.log_strength, index, 0).to(like.real).exp()

    def learned(self, like: Tensor) -> dict[str, Any]:
        """The constants, with their gradients."""
        return {name: value.to(like.real).exp() for name, value in self.log_constants.items()}

    def check_batch(self, channel: Channel) -> None:
        if self.log_strength is not None and self.log_strength.shape not in ((), channel.batch):
            raise ValueError(
                f"The pooling has a strength for each case of a batch {tuple(self.log_strength.shape)}, but "
                f"{channel.name} has the batch {channel.batch}. Give one strength for all."
            )

    def _identity(self) -> list[object]:
        """For its `fingerprint`."""
        options = {
            key: value for key, value in self.settings().items() if key not in ("strength", "constants", "likeness")
        }
        return [options, [parameter for parameter in self.parameters() if not parameter.requires_grad]]

    def __repr__(self) -> str:
        return f"{type(self).__name__}(strength={brief(self.strength)}{', trusting=True' * self.trusting})"


def concluded(step: Step, memory: Memory, cases: Sequence[PooledImage], trusting: bool) -> Step:
    """The step with the cases' images. How they came about goes into the `memory`."""
    shape = step.image.shape
    shares = [safe_divide((case.image.abs() * case.borrowed).sum(), case.image.abs().sum()).item() for case in cases]
    found = {"strength": [c.strength for c in cases], "support": [c.support for c in cases], "borrowed": shares}
    if trusting:
        del found["support"]
    memory["findings"] = {
        f"pooling_{key}": values if step.channel.batch else values[0] for key, values in found.items()
    }
    if step.lenders:
        memory["disagreement"] = 1 - torch.stack([case.borrowed.detach() for case in cases]).reshape(shape)
    return step.replace(image=torch.stack([case.image for case in cases]).reshape(shape))
