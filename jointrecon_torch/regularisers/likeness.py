"""Which voxels are alike: near each other, of one intensity in a guiding image, and in a region of similar uptake."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, field

import torch
from torch import Tensor

from jointrecon_torch._core.tensors import MEDIAN_OF_ABSOLUTE_NORMAL, safe_divide, safe_sqrt, typical_level
from jointrecon_torch.regularisers.constants import Constants, Number
from jointrecon_torch.regularisers.graph import Adjacent, Alike, Ties, smoothed


@torch.no_grad()
def reach_of(image: Tensor, axis_weights: Sequence[float]) -> float:
    """The distance over which voxels pool, in the finest voxel size."""
    mass, spreads = safe_divide(image, image.sum()), []
    for axis, weight in enumerate(axis_weights):
        profile = mass.movedim(axis, 0).reshape(image.shape[axis], -1).sum(-1)
        position = torch.arange(len(profile), device=image.device) / weight
        spreads.append(float((profile * (position - (profile * position).sum()).square()).sum().sqrt()))
    # A disc's diameter is four times its standard deviation along an axis.
    return max(Constants.reach * 4 * max(spreads), Constants.least_reach)


@dataclass(frozen=True)
class Likeness:
    """Makes the penalties of one case. They are scaled so that a strength means the same on any grid."""

    reach: float
    axis_weights: tuple[float, ...]
    of_image: bool = False
    """Whether the data are an image with correlated noise."""
    constants: Constants = field(default_factory=Constants)

    @property
    def firmness(self) -> float:
        """The share of the usual strength that a right guide bears on this grid."""
        return min(self.reach / self.constants.resolved_reach, 1) ** 2

    def widths(self, share: float) -> list[float]:
        """A share of the reach, in voxels along each axis."""
        return [share * self.reach * weight for weight in self.axis_weights]

    def blur(self, image: Tensor, share: Number) -> Tensor:
        """By a Gaussian whose σ is a `share` of the reach."""
        return smoothed(image, [share * self.reach * weight for weight in self.axis_weights])

    def per_voxel(self, shape: Sequence[int]) -> float:
        """1 over the voxels in a cell whose sides are the reach."""
        return 1 / math.prod(min(max(width, 1), size) for width, size in zip(self.widths(1), shape, strict=True))

    def unguided(self, shape: Sequence[int]) -> Adjacent:
        """Plain smoothness."""
        return Adjacent([self.constants.plain * self.per_voxel(shape) * width**2 for width in self.widths(1)])

    def alike(self, features: Sequence[Tensor]) -> Alike:
        """The ties within a reach, between voxels whose `features` differ by less than about 1."""
        return Alike(features, [max(width, 1) for width in self.widths(1)], self.constants.spread)

    def adjacent(self, features: Sequence[Tensor], weight: float) -> Adjacent:
        """The same between adjacent voxels, for a `weight` over the squared reach in voxels."""
        constants = self.constants
        boost = constants.image_boost if self.of_image else constants.boost
        reach = min(max(self.reach, constants.fine_reach), boost * self.reach)
        return Adjacent([weight * (reach * own) ** 2 for own in self.axis_weights], features, constants.unguided)

    def guided(self, guides: Sequence[Tensor], uptake: Tensor) -> Ties:
        """The mean of the guides' penalties, by the fixed rule: their intensity, and the `uptake` at a coarse scale."""
        features = [self._features(guide, uptake) for guide in guides]
        near = tuple(self.adjacent(own, float(self.constants.adjacent)) for own in features)
        return Ties(tuple(map(self.alike, features)), near, self.per_voxel(uptake.shape) / len(guides))

    def _features(self, guide: Tensor, uptake: Tensor) -> list[Tensor]:
        constants, mass = self.constants, safe_divide(uptake, uptake.sum())
        centred = guide - (mass * guide).sum()
        inside = (uptake > typical_level(uptake) / 2).flatten()[1:]
        noise = guide.flatten().diff()[inside].abs().median().nan_to_num() / MEDIAN_OF_ABSOLUTE_NORMAL
        step = (constants.intensity_step * safe_sqrt((mass * centred.square()).sum())).maximum(noise)
        coarse = self.blur(uptake, constants.uptake_blur)
        roots = safe_sqrt(safe_divide(coarse, typical_level(coarse.clamp(min=0))))
        steps = safe_divide(centred, step), roots / constants.uptake_step
        return [feature.clamp(-constants.most_steps, constants.most_steps) for feature in steps]
