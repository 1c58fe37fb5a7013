"""What a reconstruction returns."""

from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any

from torch import Tensor

from jointrecon_torch.operators.rigid import Rigid
from jointrecon_torch.solvers.inner.pdhg import Convergence
from jointrecon_torch.solvers.state import RunState
from jointrecon_torch.solvers.status import Status
from jointrecon_torch.solvers.storage import stored


@dataclass(frozen=True, eq=False, repr=False)
class Result:
    """A reconstruction. Each tuple has one entry for each channel."""

    images: tuple[Tensor, ...]
    """`(*batch, *shape)`."""
    names: tuple[str, ...]
    status: Status
    iterations: tuple[int, ...]
    """The iterations that each channel did."""
    reasons: tuple[str, ...]
    """Why each channel stopped, in words."""
    parameters: dict[str, Any]
    """The arguments that reproduce this result, with every automatic choice filled in."""
    automatic: tuple[str, ...] = ()
    """The names of the parameters that were chosen from the data."""
    history: tuple[tuple[Convergence, ...], ...] = ()
    """`history[channel][iteration]`: how each inner solve ended."""
    subgradients: tuple[Tensor, ...] = ()
    """The fields q, `(*batch, ndim, *shape)`."""
    auxiliary: tuple[dict[int, Tensor], ...] = ()
    """`auxiliary[i][j]` is the image z of channel i's infimal convolution with channel or prior j."""
    unconverged: tuple[Tensor, ...] = ()
    """By how much each pixel violates the last inner solve's dual constraints."""
    disagreement: dict[int, Tensor] = field(default_factory=dict)
    """For each guarded or pooled channel, a map from 0 to 1 of where its data contradict the others' edges."""
    ndim: int = 2
    """The number of image dimensions."""
    warnings: tuple[str, ...] = ()
    """Reasons to doubt the finished images, each a sentence or two."""
    findings: dict[int, dict[str, Any]] = field(default_factory=dict)
    """By the channel's index, the figures that its additions found, such as the pooling's strength."""
    motion: dict[int, Rigid] = field(default_factory=dict)
    """For each channel that registers, the operator that takes its image to where the object lay in its scan."""
    _run: RunState | None = None

    def __setstate__(self, fields: dict[str, Any]) -> None:
        """A pickle of an earlier release lacks the newer fields."""
        vars(self).update({"findings": {}, "motion": {}} | fields)

    @property
    def state(self) -> dict[str, Any] | None:
        """All that `coupled_bregman(..., resume=state)` needs to go on, without operators or data.

        It is plain containers and tensors, so `torch.load(..., weights_only=True)` reads it. Baselines have None.
        """
        return None if self._run is None else stored(self._run)

    def __repr__(self) -> str:
        rows = zip(self.names, self.images, self.iterations, self.reasons, strict=True)
        lines = [f"  {name}: {tuple(image.shape)} after {count} iterations; {why}" for name, image, count, why in rows]
        lines += [f"  {self.names[index]} had moved: {rigid}" for index, rigid in self.motion.items()]
        if self.automatic:
            lines.append("  chosen from the data: " + ", ".join(f"{n}={self.parameters[n]}" for n in self.automatic))
        return "\n".join([f"Result, {self.status}", *lines, *(f"  Warning: {text}" for text in self.warnings)])

    def _repr_png_(self) -> bytes:
        """Shows the images in a notebook."""
        from jointrecon_torch.pictures import images_png

        return images_png(self.images, self.names, self.ndim)


Callback = Callable[[Result], Any]


def asks_to_stop(callback: Callback | None, result: Result) -> bool:
    """Show a result to the callback. For every method, any true value that it returns ends the run."""
    return callback is not None and bool(callback(result))
