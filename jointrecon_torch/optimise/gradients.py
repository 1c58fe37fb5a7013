"""The rule for gradients: whatever requires one gets the right one, or an error that names it."""

from collections.abc import Iterable, Sequence
from dataclasses import replace
from typing import Any, NoReturn

import torch

from jointrecon_torch._core.tracking import is_transformed
from jointrecon_torch.model.channel import Channel
from jointrecon_torch.operators.spectrum import probe
from jointrecon_torch.optimise.recompute import needs_gradient


def for_one_run(channels: Sequence[Channel], arguments: Any) -> list[Channel]:
    """The channels, with snapshots of their operators if a backward pass may follow."""
    for channel in channels:
        if torch.is_grad_enabled() and not channel.operator.built_in:
            channel.operator.adjoint(channel.data.detach())  # Shows whether it captures a tensor with a gradient.
    if not needs_gradient((channels, arguments)):
        return list(channels)
    channels = [replace(channel, operator=channel.operator.snapshot()) for channel in channels]
    for channel in channels:
        if channel.operator.learns:
            _check_both_maps(channel)
    return channels


def _check_both_maps(channel: Channel) -> None:
    """A map that leaves torch, through NumPy, `float` or `detach`, would lose a part of the gradient without a word."""
    operator, named = channel.operator, channel.operator.tracked()
    if any(map(is_transformed, named.values())):
        return
    given = probe(channel.shape, channel.data.dtype.to_real(), channel.data.device)
    for kind, apply in (("forward", operator.forward), ("adjoint", operator.adjoint)):
        inputs = {"its input": given.requires_grad_()} | {f"its {name}": tensor for name, tensor in named.items()}
        value, slopes = apply(given), [None] * len(inputs)
        if value.requires_grad:
            slopes = torch.autograd.grad(value.real.sum(), list(inputs.values()), retain_graph=True, allow_unused=True)  # type: ignore[assignment]
        if lost := [name for name, slope in zip(inputs, slopes, strict=True) if slope is None]:
            raise ValueError(
                f"The operator of {channel.name} has tensors that require a gradient, but its {kind} map gives none to "
                f"{' or '.join(lost)}. Write it with torch's operations, or call requires_grad_(False) on those "
                "tensors. Any part that leaves torch can be an operator of its own, composed by @."
            )
        given = value.detach()


def tracked_names(channels: Iterable[Channel], **others: Any) -> list[str]:
    """What requires a gradient, in words."""
    names = []
    for channel in channels:
        own = [*channel.operator.tracked(), *(n for n, item in vars(channel.fidelity).items() if needs_gradient(item))]
        names += [f"{name} of {channel.name}" for name in own or ["a tensor"] * needs_gradient(channel)]
    return names + [name for name, value in others.items() if needs_gradient(value)]


def refuse(names: Sequence[str], obstacle: str, cure: str) -> NoReturn:
    """The error for tensors whose gradient would have to pass through an `obstacle`."""
    raise ValueError(
        f"A gradient is required for {', '.join(names)}, but {obstacle} has no exact one. {cure}, or run under "
        'torch.no_grad(), or accept an approximate gradient with gradient="damped".'
    )
