"""What a reconstruction returns."""

from dataclasses import dataclass, field
from enum import StrEnum
from typing import Any

from torch import Tensor

from jointrecon_torch.solvers.inner.pdhg import Convergence

UNFINISHED = "not finished"
"""The reason that a channel gives while it is running."""


class Status(StrEnum):
    """Why a reconstruction stopped."""

    RUNNING = "running"
    """It has not: this is what a callback sees before the last iteration."""
    COMPLETED = "completed"
    """It did the iterations that were asked for."""
    AUTOMATIC = "automatic"
    """The data said that more iterations would fit only noise."""
    LIMIT = "limit"
    """The automatic rule had not stopped every channel by its limit of iterations."""
    STOPPED = "stopped"
    """The callback asked it to."""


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
    """For each guarded channel, a map from 0 to 1 of where its data contradict the others' edges."""
    ndim: int = 2
    """The number of image dimensions."""

    def __repr__(self) -> str:
        rows = zip(self.names, self.images, self.iterations, self.reasons, strict=True)
        lines = [f"  {name}: {tuple(image.shape)} after {count} iterations; {why}" for name, image, count, why in rows]
        if self.automatic:
            lines.append("  chosen from the data: " + ", ".join(f"{n}={self.parameters[n]}" for n in self.automatic))
        return "\n".join([f"Result, {self.status}", *lines])

    def _repr_png_(self) -> bytes:
        """Shows the images in a notebook."""
        from jointrecon_torch.pictures import images_png

        return images_png(self.images, self.names, self.ndim)
