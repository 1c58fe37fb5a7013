"""The fine grid on which a head is drawn, and smooth random fields on it. Lengths are in mm."""

import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor

from jointrecon_torch._core.tensors import Shape
from jointrecon_torch.operators.blur import gaussian_blur

_COARSEST_STEP = 1.5
"""Half the thickness of the cortex, which a coarser grid would break into pieces."""

_WAVES = 48
"""Enough plane waves that their sum shows no pattern within a head."""


@dataclass(frozen=True)
class FineGrid:
    """The reconstruction's grid of `coarse_shape`, with each voxel split at least in two along each axis."""

    coarse_shape: Shape
    coarse_voxel_size: tuple[float, ...]

    @property
    def splits(self) -> Shape:
        return tuple(max(2, math.ceil(size / _COARSEST_STEP)) for size in self.coarse_voxel_size)

    @property
    def shape(self) -> Shape:
        return tuple(n * split for n, split in zip(self.coarse_shape, self.splits, strict=True))

    @property
    def voxel_size(self) -> tuple[float, ...]:
        return tuple(size / split for size, split in zip(self.coarse_voxel_size, self.splits, strict=True))

    def axes(self) -> list[Tensor]:
        """The voxels' centres along each axis, from the centre of the grid."""
        return centred_axes(self.shape, self.voxel_size)

    def averaged(self, image: Tensor) -> Tensor:
        """The mean of a fine image over each coarse voxel."""
        pool = torch.nn.functional.avg_pool2d if image.ndim == 2 else torch.nn.functional.avg_pool3d
        return pool(image[None].float(), self.splits)[0]

    def smoothed(self, image: Tensor, sigma: float) -> Tensor:
        """A fine image through a Gaussian filter."""
        return smoothed(image, sigma, self.voxel_size)

    def distance(self, centre: Sequence[float], radii: Sequence[float]) -> Tensor:
        """The distance of each voxel from `centre`, in units of a radius for each axis."""
        offsets = [((axis - at) / radius) ** 2 for axis, at, radius in zip(self.axes(), centre, radii, strict=True)]
        return torch.as_tensor(sum(torch.meshgrid(offsets, indexing="ij"))).sqrt()

    def field(self, length: float, random: np.random.Generator) -> Tensor:
        """A random field of variance 1, like white noise through a Gaussian filter of σ = `length`."""
        vectors = random.normal(size=(_WAVES, len(self.shape))) / (math.sqrt(2) * length)
        return plane_waves(self.axes(), vectors, random.uniform(0, 2 * np.pi, _WAVES))

    def texture(self, length: float, random: np.random.Generator) -> Tensor:
        """As `field`, for lengths so short that a few waves would show as stripes."""
        noise = self.smoothed(torch.from_numpy(random.standard_normal(self.shape, dtype=np.float32)), length)
        return noise / noise.std()


def centred_axes(shape: Shape, voxel_size: Sequence[float]) -> list[Tensor]:
    """The voxels' centres along each axis of a grid, from its centre."""
    return [(torch.arange(n).float() - (n - 1) / 2) * size for n, size in zip(shape, voxel_size, strict=True)]


def smoothed(image: Tensor, sigma: float, voxel_size: Sequence[float]) -> Tensor:
    """A Gaussian filter that does not darken the outer planes, where a slab cuts through the head."""
    sigmas = [sigma / size for size in voxel_size]
    result = gaussian_blur(image.float(), sigmas)
    if image.ndim == 3:
        result = result / gaussian_blur(result.new_ones(len(image)), sigmas[:1])[:, None, None]
    return result


def plane_waves(axes: Sequence[Tensor], vectors: np.ndarray, phases: np.ndarray) -> Tensor:
    """√(2/n) Σ cos(k · x + phase) over n wave `vectors` k, `(n, ndim)`, on the grid that `axes` span.

    A wave is a product of one factor an axis, so the sum is a matrix product and costs next to nothing.
    """
    *first, last = (
        torch.exp(1j * axis[:, None] * torch.from_numpy(k).float()) for axis, k in zip(axes, vectors.T, strict=True)
    )
    product = torch.exp(1j * torch.from_numpy(phases).float()) * math.sqrt(2 / len(phases))
    for factor in first:
        product = product[..., None, :] * factor
    return torch.cat([product.real, -product.imag], -1) @ torch.cat([last.real, last.imag], -1).T
