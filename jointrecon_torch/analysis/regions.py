"""The means of an image in labelled regions."""

from collections.abc import Mapping
from dataclasses import dataclass, field

import torch
from torch import Tensor

from jointrecon_torch.data.grids import Grid, resampling
from jointrecon_torch.operators.base import Identity, LinearOperator


@dataclass(frozen=True, eq=False)
class Regions:
    """Labels on a grid of their own. Images are interpolated to that, so that no label is ever resampled."""

    labels: tuple[int, ...]
    places: Tensor
    """For each voxel, the index of its label; that after the last stands for none."""
    onto: LinearOperator
    voxel_volume: float
    names: Mapping[int, str] = field(default_factory=dict)

    @classmethod
    def of(cls, values: Tensor, own: Grid, grid: Grid, names: Mapping[int, str]) -> "Regions":
        """From whole numbers on the grid `own`, of which 0 is no region, for images on `grid`."""
        if values.is_complex() or ((values - values.round()).abs() > 1e-3).any() or (values < -0.5).any():
            raise ValueError(
                "the labels must be whole numbers from 0 up. Threshold a probability map, and resample labels by their "
                "nearest neighbour or not at all."
            )
        labels, places = values.round().long().unique(return_inverse=True)
        if labels[0] == 0:
            labels, places = labels[1:], (places - 1) % len(labels)
        if not len(labels):
            raise ValueError("all labels are 0, which is no region.")
        onto = resampling(grid, own) or Identity(grid.shape)
        return cls(tuple(labels.tolist()), places.flatten(), onto.double(), own.voxel_volume, names)

    def sums(self, image: Tensor) -> Tensor:
        """Over each region, of the image or its magnitude."""
        values = self.onto((image.abs() if image.is_complex() else image).detach().cpu().double())
        return torch.bincount(self.places, values.flatten(), len(self.labels) + 1)[:-1]

    @property
    def sizes(self) -> Tensor:
        """In the labels' voxels."""
        return torch.bincount(self.places, minlength=len(self.labels) + 1)[:-1]

    def means(self, image: Tensor, known: Tensor) -> Tensor:
        """Over the part of each region in which the image is `known`; NaN if there is none."""
        return self.sums(image * known.to(image.device)) / self.sums(known)
