"""One channel's pooling: its parameters, and its hook at the end of a run."""

import copy
import functools
import os
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

import torch
from torch import Tensor, nn

from jointrecon_torch._core import checkpoint
from jointrecon_torch._core.tensors import brief, case_of, safe_divide
from jointrecon_torch.methods.bregman.additions.protocol import Addition, Memory, Step
from jointrecon_torch.methods.method import logarithm_of
from jointrecon_torch.methods.pooled.image import PooledImage, Pooler
from jointrecon_torch.model.noise import Noise
from jointrecon_torch.optimise.lbfgs import Precision
from jointrecon_torch.optimise.recompute import needs_gradient
from jointrecon_torch.regularisers.constants import Constants
from jointrecon_torch.regularisers.likeness_network import LikenessNetwork

SHIPPED = Path(__file__).with_name("likeness.pt")
"""What examples/train_likeness.py makes."""

_KIND = "likeness"

Likeness = nn.Module | str | os.PathLike[str] | None


class Pool(nn.Module, Addition):
    """Ends a channel on its pooled image. `Pooled` has one for each such channel, and describes the arguments."""

    replaces_image = True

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
        super().__init__()
        if trusting and strength is None:
            raise ValueError("A trusting pooling withholds no data to choose its strength by. Give a strength.")
        if count_size is not None:
            logarithm_of(count_size, "count_size")
        network, known = _shipped() if isinstance(likeness, nn.Module | None) else _read(Path(likeness))
        if unknown := set(constants or ()) - set(known):
            raise ValueError(f"Pooling has no constant {min(unknown)!r}. It has: {', '.join(known)}.")
        self.log_strength = None if strength is None else logarithm_of(strength, "The pooling's strength")
        pairs = (known | dict(constants or {})).items()
        self.log_constants = nn.ParameterDict({name: logarithm_of(value, name) for name, value in pairs})
        self.likeness = likeness if isinstance(likeness, nn.Module) else copy.deepcopy(network)
        self.trusting, self.count_size, self.precision = trusting, count_size, Precision(tolerance, evaluations)

    @property
    def strength(self) -> Any:
        """A number, a list with one for each case, or None if withheld data are to choose it."""
        return None if self.log_strength is None else self.log_strength.detach().double().exp().tolist()

    @property
    def values(self) -> dict[str, float]:
        """The constants."""
        return {name: value.detach().double().exp().item() for name, value in self.log_constants.items()}

    def settings(self) -> dict[str, Any]:
        options = {"trusting": self.trusting, "count_size": self.count_size, **vars(self.precision)}
        return {"strength": self.strength, "likeness": self.likeness, "constants": self.values, **options}

    def save_likeness(self, path: Path) -> None:
        """Write the network and the constants, for the argument `likeness`."""
        if type(self.likeness) is not LikenessNetwork:
            raise ValueError(f"A config can name only the built-in likeness, not a {type(self.likeness).__name__}.")
        state = {name: tensor.cpu() for name, tensor in self.likeness.state_dict().items()}
        checkpoint.save(path, _KIND, {"state": state, "constants": self.values})

    def filled_in(self, findings: Mapping[str, Any]) -> "Pool":
        """With the choices that a run has made."""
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
        if self.log_strength is not None and self.log_strength.shape not in ((), channel.batch):
            raise ValueError(
                f"The pooling has a strength for each case of a batch {tuple(self.log_strength.shape)}, but "
                f"{channel.name} has the batch {channel.batch}. Give one strength for all."
            )
        with torch.set_grad_enabled(needs_gradient((channel, guides, list(self.parameters())))):
            found = [self._of_case(step, guides, index) for index in channel.indices()]
        ended = concluded(step, memory, [case for case, _ in found], self.trusting)
        if channel.fidelity.counted and len(sizes := {size for _, size in found}) == 1:
            memory["findings"]["pooling_count_size"] = self.count_size or sizes.pop()
        if "warning" not in memory and not all(case.converged for case, _ in found):
            memory["warning"] = (
                f"The pooling of {channel.name} has not converged in {self.precision.evaluations} evaluations, so its "
                "gradient is rough. Allow more evaluations."
            )
        return ended

    def _of_case(self, step: Step, guides: list[Tensor], index: tuple[int, ...]) -> tuple[PooledImage, float]:
        """Also returns the size of one count."""
        subproblem = step.subproblem.of_case(index)
        rough, counted = subproblem.rough.clamp(min=0), step.channel.fidelity.counted
        noise = Noise(subproblem.channel, subproblem.data.seen, self.count_size if counted else None)
        if not rough.any():
            return PooledImage(rough, torch.zeros_like(rough), 0.0), 1.0
        learned: dict[str, Any] = {name: value.to(rough).exp() for name, value in self.log_constants.items()}
        strength = None if self.log_strength is None else case_of(self.log_strength, index, 0).to(rough).exp()
        constants, axis_weights = Constants(**learned), tuple(subproblem.nabla.axis_weights)
        pooler = Pooler.of(noise, rough, axis_weights, constants, self.likeness, self.precision)
        return pooler.pooled(
            rough, [guide[index] for guide in guides], strength, self.trusting
        ), noise.dispersion.item()

    def _identity(self) -> list[object]:
        """For its `fingerprint`."""
        return [self.trusting, self.count_size, self.precision, [p for p in self.parameters() if not p.requires_grad]]

    def __repr__(self) -> str:
        return f"Pool(strength={brief(self.strength)}{', trusting=True' * self.trusting})"


def concluded(step: Step, memory: Memory, cases: Sequence[PooledImage], trusting: bool) -> Step:
    """The step with the cases' images. How they came about goes into the `memory`."""
    channel, shape = step.channel, step.image.shape
    shares = [safe_divide((case.image * case.borrowed).sum(), case.image.sum()).item() for case in cases]
    found = {"strength": [c.strength for c in cases], "support": [c.support for c in cases], "borrowed": shares}
    if trusting:
        del found["support"]
    memory["findings"] = {f"pooling_{key}": values if channel.batch else values[0] for key, values in found.items()}
    if step.lenders:
        memory["disagreement"] = 1 - torch.stack([case.borrowed.detach() for case in cases]).reshape(shape)
    least = min(range(len(cases)), key=lambda k: cases[k].support)
    if cases[least].support < Constants.contradicted:
        memory["warning"] = (
            f"The data of {channel.name}{f' in case {least}' if channel.batch else ''} contradict the anatomy that "
            f"the other images show, so only {100 * shares[least]:.0f} % of its image follows them. Check that "
            "all are of the same subject, and aligned."
        )
    return step.replace(image=torch.stack([case.image for case in cases]).reshape(shape))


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
