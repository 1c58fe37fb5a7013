"""Which voxels are alike: near each other, of one intensity in a guiding image, and in a region of similar uptake.

The constants were chosen on lifelike simulations of BrainWeb's subject04, of two real PET images and of six
procedural heads.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace

import torch
from torch import Tensor

from jointrecon_torch._core.tensors import MEDIAN_OF_ABSOLUTE_NORMAL, safe_divide, total, typical_level
from jointrecon_torch.operators.blur import gaussian_blur
from jointrecon_torch.regularisers.graph import Adjacent, Alike, Laplacian

_REACH = 0.045
"""How far voxels pool, as a share of the object's size: 7 mm for a head."""

_LEAST_REACH = 2.0
"""In voxels, so that there is something to pool on a coarse grid, and its lattice stays small."""

_INTENSITY_STEP = 0.25
"""The difference that tells two tissues apart, in standard deviations of the guide where there is uptake."""

_UPTAKE_STEP = 0.22
"""The same for the root of the coarse uptake over its typical level. It keeps the scalp apart from the brain."""

_MOST_STEPS = 15
"""Features beyond this many steps are outliers, and would only enlarge the lattice."""

_ADJACENT = 0.003
"""The weight between adjacent voxels, over the squared reach in voxels. It takes the guide's noise out of the image."""

_FINE_REACH, _BOOST, _IMAGE_BOOST = 8.0, 1.3, 2.0
"""Noise in the guide is of one voxel on any grid, so a reach of fewer voxels counts as up to this much longer here.
The fit of an image, whose blur is known only roughly, needs more of that to stay free of speckle."""

_RESOLVED_REACH = 4.0
"""With fewer voxels in a reach, most of them mix several tissues, and their intensity says less."""

_UNGUIDED = 0.03
"""The share of that weight which ignores the guide. It holds what the guide alone shows to its surroundings."""


def reach_of(image: Tensor, axis_weights: Sequence[float]) -> float:
    """The distance over which voxels pool, in the finest voxel size."""
    mass, spreads = safe_divide(image, image.sum()), []
    for axis, weight in enumerate(axis_weights):
        profile = mass.movedim(axis, 0).reshape(image.shape[axis], -1).sum(-1)
        position = torch.arange(len(profile), device=image.device) / weight
        spreads.append(float((profile * (position - (profile * position).sum()).square()).sum().sqrt()))
    # A disc's diameter is four times its standard deviation along an axis.
    return max(_REACH * 4 * max(spreads), _LEAST_REACH)


@dataclass(frozen=True)
class Likeness:
    """The penalties of one case. They are scaled so that a strength means the same on any grid."""

    reach: float
    axis_weights: tuple[float, ...]
    of_image: bool = False
    """Whether the data are an image with correlated noise."""

    @property
    def firmness(self) -> float:
        """The share of the usual strength that a right guide bears on this grid."""
        return min(self.reach / _RESOLVED_REACH, 1) ** 2

    def widths(self, share: float) -> list[float]:
        """A share of the reach, in voxels along each axis."""
        return [share * self.reach * weight for weight in self.axis_weights]

    def blur(self, image: Tensor, share: float) -> Tensor:
        return gaussian_blur(image, self.widths(share))

    def per_voxel(self, shape: Sequence[int]) -> float:
        """1 over the voxels in a cell whose sides are the reach."""
        return 1 / math.prod(min(max(width, 1), size) for width, size in zip(self.widths(1), shape, strict=True))

    def unguided(self, shape: Sequence[int]) -> Laplacian:
        """Plain smoothness."""
        return Adjacent([10 * _ADJACENT * self.per_voxel(shape) * width**2 for width in self.widths(1)])

    def features(self, guide: Tensor, uptake: Tensor) -> list[Tensor]:
        """What `guided` compares, in steps: the guide's intensity, and the `uptake` at a coarse scale."""
        mass = safe_divide(uptake, uptake.sum())
        centred = guide - (mass * guide).sum()
        inside = (uptake > typical_level(uptake) / 2).flatten()[1:]
        noise = guide.flatten().diff()[inside].abs().median().nan_to_num() / MEDIAN_OF_ABSOLUTE_NORMAL
        step = (_INTENSITY_STEP * (mass * centred.square()).sum().sqrt()).maximum(noise)
        coarse = self.blur(uptake, 0.4).clamp(min=0)
        steps = (safe_divide(centred, step), safe_divide(coarse, typical_level(coarse)).sqrt() / _UPTAKE_STEP)
        return [feature.clamp(-_MOST_STEPS, _MOST_STEPS) for feature in steps]

    def guided(self, features: Sequence[Sequence[Tensor]]) -> "Guided":
        """The mean of the penalties for each guide's features."""
        reach = min(max(self.reach, _FINE_REACH), (_IMAGE_BOOST if self.of_image else _BOOST) * self.reach)
        weights = [_ADJACENT * (reach * weight) ** 2 for weight in self.axis_weights]
        spacing = [max(width, 1) for width in self.widths(1)]
        return Guided(
            tuple(Alike(own, spacing) for own in features),
            tuple(Adjacent(weights, own, _UNGUIDED) for own in features),
            self.per_voxel(features[0][0].shape) / len(features),
        )


@dataclass(frozen=True)
class Guided:
    """The Laplacian of the guided penalty."""

    far: tuple[Alike, ...]
    near: tuple[Adjacent, ...]
    factor: float

    def __call__(self, image: Tensor) -> Tensor:
        return self.factor * total(far(image) + near(image) for far, near in zip(self.far, self.near, strict=True))

    def loosened(self, hold: Tensor) -> "Guided":
        """With voxels tied to their like only as far as `hold`, from 0 to 1. They stay tied to adjacent ones."""
        return replace(self, far=tuple(part.loosened(hold) for part in self.far))
