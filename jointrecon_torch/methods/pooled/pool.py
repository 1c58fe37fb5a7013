"""The pooling of one channel of counts, or of a noisy image."""

import copy
import functools
import os
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any, Self

import numpy as np
import torch
from torch import Tensor, nn

from jointrecon_torch._core import checkpoint
from jointrecon_torch.methods.bregman.additions.protocol import Memory, Step
from jointrecon_torch.methods.method import logarithm_of
from jointrecon_torch.methods.pooled.base import BasePool, PooledImage, concluded
from jointrecon_torch.methods.pooled.image import Pooler
from jointrecon_torch.model.channel import Channel
from jointrecon_torch.model.scanned import ScannedNoise, within_its_border
from jointrecon_torch.optimise.lbfgs import Precision
from jointrecon_torch.optimise.recompute import needs_gradient
from jointrecon_torch.regularisers.constants import Constants
from jointrecon_torch.regularisers.likeness_network import LikenessNetwork

SHIPPED = Path(__file__).with_name("likeness.pt")
"""docs/pooling.md says how it was trained."""

_KIND = "likeness"

Likeness = nn.Module | str | os.PathLike[str] | None


class Pool(BasePool):
    """Ends a channel on its pooled image. `Pooled` describes the arguments."""

    def __init__(
        self,
        strength: float | Sequence[float] | Tensor | None = None,
        *,
        trusting: bool = False,
        likeness: Likeness = None,
        constants: Mapping[str, float] | None = None,
        count_size: float | None = None,
        tolerance: float = 3e-4,
        evaluations: int = 300,
    ) -> None:
        if trusting and strength is None:
            raise ValueError("A trusting pooling withholds no data to choose its strength by. Give a strength.")
        if count_size is not None:
            logarithm_of(count_size, "count_size")
        network, known = _shipped() if isinstance(likeness, nn.Module | None) else _read(Path(likeness))
        super().__init__(strength, trusting, known, constants)
        self.likeness = likeness if isinstance(likeness, nn.Module) else copy.deepcopy(network)
        self.count_size, self.precision = count_size, Precision(tolerance, evaluations)

    def settings(self) -> dict[str, Any]:
        return super().settings() | {"likeness": self.likeness, "count_size": self.count_size, **vars(self.precision)}

    def save_likeness(self, path: Path) -> None:
        """Write the network and the constants, for the argument `likeness`."""
        if type(self.likeness) is not LikenessNetwork:
            raise ValueError(f"A config can name only the built-in likeness, not a {type(self.likeness).__name__}.")
        state = {name: tensor.cpu() for name, tensor in self.likeness.state_dict().items()}
        checkpoint.save(path, _KIND, {"state": state, "constants": self.values})

    def filled_in(self, findings: Mapping[str, Any]) -> Self:
        if self.log_strength is not None and self.count_size == findings.get("pooling_count_size", self.count_size):
            return self
        filled = copy.deepcopy(self)
        filled.count_size = findings.get("pooling_count_size")
        if self.log_strength is None:
            like = self.log_constants["offset"]
            strength = torch.tensor(findings["pooling_strength"], dtype=torch.float64, device="cpu")
            # A case without any signal has chosen none.
            start = torch.where(strength > 0, strength, Constants.guided_strength).log().to(like)
            filled.log_strength = nn.Parameter(start, like.requires_grad)
        return filled

    def finish(self, step: Step, memory: Memory) -> Step:
        channel, guides = step.channel, step.guides
        self.check_batch(channel)
        with torch.set_grad_enabled(tracked := needs_gradient((channel, guides, list(self.parameters())))):
            found = [self._of_case(step, guides, index) for index in channel.indices()]
            ended = concluded(step, memory, [case for case, _ in found], self.trusting)
        note_contradiction(channel, memory)
        if channel.fidelity.counted and len(sizes := {size for _, size in found}) == 1:
            memory["findings"]["pooling_count_size"] = self.count_size or sizes.pop()
        if tracked and "warning" not in memory and not all(case.converged for case, _ in found):
            memory["warning"] = (
                f"The pooling of {channel.name} has not converged in {self.precision.evaluations} evaluations, so its "
                "gradient is rough. Allow more evaluations."
            )
        return ended

    def _of_case(self, step: Step, guides: list[Tensor], index: tuple[int, ...]) -> tuple[PooledImage, float]:
        """Also returns the size of one count."""
        subproblem = step.subproblem.of_case(index)
        rough, counted = subproblem.rough.clamp(min=0), step.channel.fidelity.counted
        noise = ScannedNoise(
            within_its_border(subproblem.channel), subproblem.data.seen, self.count_size if counted else None
        )
        if not rough.any():
            return PooledImage(rough, torch.zeros_like(rough), 0.0), 1.0
        constants, axis_weights = Constants(**self.learned(rough)), tuple(subproblem.nabla.axis_weights)
        pooler = Pooler.of(noise, rough, axis_weights, constants, self.likeness, self.precision)
        case = pooler.pooled(rough, [guide[index] for guide in guides], self.strength_of(index, rough), self.trusting)
        return case, noise.dispersion.item()


def note_contradiction(channel: Channel, memory: Memory) -> None:
    """Warn if the withheld data of any case plainly prefer the image without guides."""
    findings = memory["findings"]
    supports, shares = (np.ravel(findings.get(f"pooling_{key}", 0)) for key in ("support", "borrowed"))
    if supports[least := supports.argmin()] < Constants.contradicted:
        memory["warning"] = (
            f"The data of {channel.name}{f' in case {least}' if channel.batch else ''} contradict the anatomy that "
            f"the other images show, so only {100 * shares[least]:.0f} % of its image follows them. Check that "
            "all are of the same subject, and aligned."
        )


@functools.cache
def _shipped() -> tuple[LikenessNetwork, dict[str, float]]:
    return _read(SHIPPED)


@torch.inference_mode(False)
def _read(path: Path) -> tuple[LikenessNetwork, dict[str, float]]:
    content = checkpoint.load(path, _KIND, "Give the file that a run or a tuning wrote beside its config.")
    with torch.device("meta"):  # Random starting weights would move the global generator.
        network = LikenessNetwork(len(content["state"]["layers.0.weight"]))
    network.load_state_dict({name: tensor.clone() for name, tensor in content["state"].items()}, assign=True)
    return network, content["constants"]
