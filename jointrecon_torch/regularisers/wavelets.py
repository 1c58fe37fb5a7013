"""Haar's wavelets without decimation, which turn with an image's phase."""

from collections.abc import Sequence
from dataclasses import dataclass

import torch
from torch import Tensor

from jointrecon_torch._core.tensors import squared_magnitude
from jointrecon_torch.operators.blur import gaussian_blur

LEVELS = 3

_PHASE_WIDTH = 8.0
"""In voxels: the σ over which the phase is taken to be linear."""


@dataclass(frozen=True)
class Wavelets:
    """A tight frame, with one band for each level and axis. The edges of the image wrap around, as in MRI.

    Each step splits x into (x ± e^{iδ} x′) / 2, where x′ is a neighbour and δ the phase that is expected between the
    two. So a smooth phase makes no detail.
    """

    steps: Sequence[tuple[int, int, Tensor]]
    """The axis, the neighbour's distance, and e^{iδ}."""

    @classmethod
    def like(cls, image: Tensor) -> "Wavelets":
        """Those that suit one image, `(*shape,)`, whose typical level is 1."""
        axes = [axis for axis, size in enumerate(image.shape) if size > 1]
        if not image.is_complex():
            return cls([(axis, 2**level, image.new_ones(())) for level in range(LEVELS) for axis in axes])
        smooth, steps = gaussian_blur(image, [1.0] * image.ndim, 3), []
        # Neighbours of opposite sign, as of water and fat, are dark, and so hardly count.
        products = torch.stack([smooth * smooth.roll(-1, axis).conj() for axis in axes])
        turns = list(direction(gaussian_blur(products, [_PHASE_WIDTH] * image.ndim, 3) + 1e-4))
        for level in range(LEVELS):
            steps += [(axis, 2**level, turn) for axis, turn in zip(axes, turns, strict=True)]
            turns = [turn * turn.roll(-(2**level), axis) for axis, turn in zip(axes, turns, strict=True)]
        return cls(steps)

    def split(self, image: Tensor) -> tuple[Tensor, Tensor]:
        """The coarse image, and the bands, `(levels, axes, *shape)`."""
        bands = []
        for axis, distance, turn in self.steps:
            bands.append((image - turn * image.roll(-distance, axis)) / 2)
            image = image - bands[-1]
        return image, torch.stack(bands).unflatten(0, (LEVELS, -1))

    def joined(self, image: Tensor, bands: Tensor) -> Tensor:
        """The adjoint of `split`, which is also its inverse."""
        for (axis, distance, turn), band in zip(self.steps[::-1], bands.flatten(0, 1).unbind()[::-1], strict=True):
            image = (image + band + (turn.conj() * (image - band)).roll(distance, axis)) / 2
        return image


def direction(values: Tensor) -> Tensor:
    """z / |z|, and smoothly 0 at 0."""
    return values * (squared_magnitude(values) + 1e-20).rsqrt()
