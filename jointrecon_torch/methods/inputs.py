"""Checks the channels, priors and subgradients that a reconstruction is given."""

import logging
from collections.abc import Sequence
from dataclasses import replace
from typing import Any

from torch import Tensor

from jointrecon_torch._core.tensors import check_broadcasts, check_finite, squared_magnitude, to_tensor
from jointrecon_torch._core.tracking import is_transformed
from jointrecon_torch.methods.bregman.additions.protocol import Lender
from jointrecon_torch.model.channel import Channel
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


def note_doubts(channels: Sequence[Channel]) -> None:
    for channel in channels:
        for doubt in [] if is_transformed(channel.data) else channel.operator.doubts(channel.data.detach()):
            _log.warning("%s", doubt)


def checked_priors(priors: Any, subproblem: Subproblem) -> tuple[Lender, ...]:
    """Each known image with its edge field, for every case of the batch."""
    if not isinstance(priors, Sequence):
        raise TypeError("priors must be a list of images, as in priors=[t1].")
    (like, field, *_), shape, lenders = subproblem.start(), subproblem.grid.shape, []
    for prior in priors:
        image = to_tensor(prior, "A prior").to(like.device)
        check_finite(image, "A prior")
        if image.shape not in (like.shape, shape):
            raise ValueError(f"A prior has the shape {tuple(image.shape)}, but the images have {shape}. Resample it.")
        image = (image.abs() if image.is_complex() else image).to(like.dtype.to_real())
        lenders.append(Lender(image, edges_of(image, subproblem.nabla).expand(field.shape), 0))
    return tuple(lenders)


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
