"""What the network of a learned step sees, and the image that it proposes."""

from collections.abc import Sequence

import torch
from torch import Tensor, nn

from jointrecon_torch._core.tensors import typical_level
from jointrecon_torch.model.channel import Channel
from jointrecon_torch.optimise.plain import least_squares, quick_reconstruction
from jointrecon_torch.regularisers.edges import phase_of

_EM_STEPS, _CG_STEPS = 10, 2
"""Enough for a small lesion that the image lacks to show, along with the noise that it has to be told from."""

_FLOOR = 0.02
"""In units of the typical level. MLEM could not leave 0."""

_VOXELS_AT_ONCE = 2**20
"""The slices of a volume go through the network in groups, since its features are many times their size."""


def inputs_of(channel: Channel, image: Tensor, guides: Sequence[Tensor]) -> tuple[Tensor, Tensor]:
    """`(*batch, 2 + guides, *shape)`, and the image's unit.

    The first two are the image, and the image after a few plain steps towards its data. They are in units of the
    image's typical level, and each guide is in its own. Of complex images, these are the magnitudes.
    """
    ndim = len(channel.shape)
    unit = _unit(image, ndim)
    if channel.fidelity.counted:
        refitted = quick_reconstruction(channel, _EM_STEPS, image.clamp(min=0) + _FLOOR * unit)
    else:
        change = least_squares(channel, channel.fidelity.residual(channel.operator(image)), _CG_STEPS)
        refitted = image + (change if image.is_complex() else change.real)
    parts = [image / unit, refitted / unit, *(guide / _unit(guide, ndim) for guide in guides)]
    parts = [(part.abs() if part.is_complex() else part).to(unit.dtype).expand(image.shape) for part in parts]
    return torch.stack(parts, -ndim - 1), unit


def proposed(network: nn.Module, channel: Channel, image: Tensor, guides: Sequence[Tensor], slices: bool) -> Tensor:
    """The network's image, in the channel's units. With `slices`, it sees a volume plane by plane."""
    inputs, unit = inputs_of(channel, image, guides)
    ndim = len(channel.shape)
    if slices and ndim == 3:
        inputs, ndim = inputs.transpose(-4, -3), 2
    inputs = inputs.reshape(-1, *inputs.shape[-ndim - 1 :])
    like = next((p for p in network.parameters() if p.is_floating_point()), inputs)
    if like.device != inputs.device:
        raise ValueError(f"The network is on {like.device} and the data on {inputs.device}. Move it with .to(...).")
    outputs = []
    for part in inputs.to(like.dtype).split(max(_VOXELS_AT_ONCE // inputs[0, 0].numel(), 1)):
        outputs.append(output := network(part))
        if (found := getattr(output, "shape", None)) != (wanted := (len(part), 1, *part.shape[2:])):
            raise ValueError(f"The network must map {tuple(part.shape)} to {wanted}, but gave {tuple(found or ())}.")
    result = unit * torch.cat(outputs).to(unit.dtype).reshape(image.shape)
    if image.is_complex():
        return result * phase_of(image, len(channel.shape))
    return result.clamp(min=0) if channel.nonnegative else result


def _unit(image: Tensor, ndim: int) -> Tensor:
    level = typical_level(image, ndim)
    return torch.where(level > 0, level, 1)
