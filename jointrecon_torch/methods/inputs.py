"""Checks the channels, priors and subgradients that a reconstruction is given."""

import logging
import math
from collections.abc import Sequence
from dataclasses import replace
from typing import Any

from torch import Tensor

from jointrecon_torch._core.tensors import brief, check_broadcasts, check_finite, per_axis, squared_magnitude, to_tensor
from jointrecon_torch._core.tracking import is_transformed
from jointrecon_torch.methods.bregman.additions.protocol import Lender
from jointrecon_torch.model.channel import Channel
from jointrecon_torch.operators.base import Composition, LinearOperator
from jointrecon_torch.operators.resample import Resample
from jointrecon_torch.optimise.pdhg.subproblem import Subproblem
from jointrecon_torch.regularisers.edges import edges_of

_log = logging.getLogger(__name__)


def checked_channels(channels: Channel | Sequence[Channel]) -> list[Channel]:
    """The channels as a list, each with a name, all on one grid."""
    listed = [channels] if isinstance(channels, Channel) else list(channels)
    if not listed or not all(isinstance(channel, Channel) for channel in listed):
        raise TypeError("channels must be one Channel or a list of them, as in [Channel(A, Poisson(counts)), ...].")
    named = [c if c.name else replace(c, name=f"channel {index}") for index, c in enumerate(listed)]
    cures = {
        "shape": "Bring them onto one grid, by composing an operator with Resample.",
        "batch": "Give each the same cases.",
        "device": "Move them with .to(...).",
    }
    for what, cure in cures.items():
        values = [c.data.device if what == "device" else getattr(c, what) for c in named]
        if len(set(values)) > 1:
            found = ", ".join(f"{c.name} has {value}" for c, value in zip(named, values, strict=True))
            raise ValueError(f"The channels differ in their {what}: {found}. {cure}")
    return named


def voxel_size_of(channels: Sequence[Channel]) -> tuple[float, ...] | float:
    """That of the first operator which states one, or else 1, which is also their default."""
    stated = [(channel.name, size) for channel in channels if (size := _stated_size(channel.operator))]
    for name, size in stated[1:]:
        if not all(math.isclose(a, b, rel_tol=1e-3) for a, b in zip(size, stated[0][1], strict=True)):
            raise ValueError(
                f"The operator of {stated[0][0]} has voxels of {brief(stated[0][1])} mm, but that of {name} has "
                f"{brief(size)}. Bring them onto one grid with Resample, or give voxel_size."
            )
    return stated[0][1] if stated else 1.0


def is_their_own(voxel_size: Any, channels: Sequence[Channel]) -> bool:
    """Whether it is what `voxel_size_of` gives."""
    ndim, stated = len(channels[0].shape), {_stated_size(channel.operator) for channel in channels} - {None}
    return (stated or {(1.0,) * ndim}) == {per_axis(voxel_size, ndim, "voxel_size")}


def _stated_size(operator: LinearOperator) -> tuple[float, ...] | None:
    if isinstance(operator, Composition):
        same_grid = operator.inner.shape == operator.outer.shape and not isinstance(operator.inner, Resample)
        return _stated_size(operator.inner) or (_stated_size(operator.outer) if same_grid else None)
    size = getattr(operator, "voxel_size", None)
    return size if isinstance(size, tuple) and len(size) == len(operator.shape) and set(size) != {1} else None


def note_doubts(channels: Sequence[Channel]) -> None:
    for channel in channels:
        for doubt in [] if is_transformed(channel.data) else channel.operator.doubts(channel.data.detach()):
            _log.warning("%s", doubt)


def checked_image(prior: Any, channel: Channel) -> Tensor:
    """A prior as a real image for each case of the channel, on its device and in its precision."""
    image, full = to_tensor(prior, "A prior").to(channel.data.device), (*channel.batch, *channel.shape)
    check_finite(image, "A prior")
    if image.shape not in (full, channel.shape):
        raise ValueError(
            f"A prior has the shape {tuple(image.shape)}, but the images have {channel.shape}. Resample it."
        )
    return (image.abs() if image.is_complex() else image).to(channel.data.dtype.to_real()).expand(full)


def checked_priors(priors: Sequence[Any], subproblem: Subproblem) -> tuple[Lender, ...]:
    """Each known image with its edge field."""
    images = (checked_image(prior, subproblem.channel) for prior in priors)
    return tuple(Lender(image, edges_of(image, subproblem.nabla), 0) for image in images)


def checked_subgradient(given: Any, subproblem: Subproblem) -> Tensor | None:
    """The field to start from, shaped like the channel's subgradient; None for 0."""
    if given is None:
        return None
    name, like = f"The initial subgradient of {subproblem.channel.name}", subproblem.start().subgradient
    field, axis = to_tensor(given, name).to(like.device), -len(subproblem.grid.shape) - 1
    if field.shape[axis:] != like.shape[axis:]:
        raise ValueError(f"{name} needs the shape {tuple(like.shape[axis:])}, not {tuple(field.shape)}.")
    check_broadcasts(field, like.shape, name)
    if field.is_complex() and not like.is_complex():
        raise ValueError(f"{name} is complex, but the image is real.")
    if not (longest := float(squared_magnitude(field.detach()).sum(axis).max()) ** 0.5) <= 1.001:
        raise ValueError(f"{name} must have a length of at most 1 in each pixel, not {longest:g}. Normalise it.")
    return field.to(like.dtype).expand(like.shape)
