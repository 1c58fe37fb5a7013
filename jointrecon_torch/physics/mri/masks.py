"""Masks of Cartesian k-space, as users store them."""

import logging
from dataclasses import replace

import numpy as np
import torch
from torch import Tensor

from jointrecon_torch.data.contents import KSpace
from jointrecon_torch.operators.mri.cartesian import CartesianMRI
from jointrecon_torch.physics.mri.arrays import real_valued

_log = logging.getLogger(__name__)


def undersampled(kspace: KSpace, mask: Tensor, stated: bool) -> KSpace:
    """The k-space with those of its measured samples that the boolean `mask` marks.

    A plain array's zeros are only a guess at what was measured, so a mask that is `stated` to be its own replaces them.
    """
    measured = (True if stated else kspace.array.any(0)) if kspace.mask is None else kspace.mask
    return replace(kspace, mask=mask.numpy() & measured)


def fitted_mask(values: np.ndarray, filled: np.ndarray, slices: bool, slices_first: bool, name: str) -> Tensor:
    """A boolean mask that broadcasts to `filled`, which marks where k-space is not 0.

    Args:
        values: One for each sample, for each sample of a slice, or for each line.
        slices: Whether the last axis of `filled` counts slices.
        slices_first: Whether the user's arrays have them in front instead.
        name: The file's, for messages.
    """
    given, shape = real_valued(values), filled.shape
    plane = shape[: len(shape) - slices]
    given = given if given.ndim in (len(plane), len(shape)) else given.squeeze()
    if slices and slices_first and given.shape == (shape[-1], *plane):
        given = np.moveaxis(given, 0, -1)
    if given.ndim == 1 < len(shape) and len(given) in plane:
        given = _as_lines(given, filled, len(plane), name)
    given = given[..., None] if given.ndim == len(plane) < len(shape) else given
    if given.ndim != len(shape) or any(m not in (1, n) for m, n in zip(given.shape, shape, strict=True)):
        raise ValueError(
            f"the mask has the shape {values.shape}, but k-space has {shape}. It needs that shape, or a value "
            "for each line. If k-space includes coils or slices, give coil_axis or slice_axis."
        )
    return CartesianMRI(torch.from_numpy(given)).mask


def _as_lines(values: np.ndarray, filled: np.ndarray, ndim: int, name: str) -> np.ndarray:
    """One value for each line, along the axis of that length whose zeros it explains. In a tie that is the last."""
    shapes = ([n if axis == own else 1 for axis, n in enumerate(filled.shape)] for own in range(ndim))
    options = [values.reshape(shape) for shape in shapes if len(values) == np.prod(shape)]
    options = [option for option in options if not (filled & (option == 0)).any()] or options
    if len(options) > 1 and not values.all():
        _log.warning("%s is taken to choose lines along the last axis. For another, save it as a column, (n, 1).", name)
    return options[-1]
