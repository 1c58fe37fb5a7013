"""Which channels pooling suits."""

from collections.abc import Sequence
from typing import Any

import torch

from jointrecon_torch.methods.bregman.weights import followers
from jointrecon_torch.methods.pooled.kspace import is_kspace
from jointrecon_torch.model.channel import Channel
from jointrecon_torch.model.noise import Noise
from jointrecon_torch.operators.gradient import Gradient
from jointrecon_torch.optimise.evidence import can_pool
from jointrecon_torch.optimise.pdhg.subproblem import Subproblem

_LEAST_SIZE = 32
"""Voxels along each of two axes. In fewer, the coarsest wavelets and their window span the whole image."""

_NEARLY_ALL = 0.75
"""Of k-space. Cutting off its corners leaves more."""


@torch.no_grad()
def noisy_channels(channels: Sequence[Channel], priors: int, voxel_size: Any) -> list[bool]:
    """For each, whether it is ≥ 0, and counts or an image that shows much less detail than another or than a prior."""
    noisy = [channel.fidelity.counted for channel in channels]
    if any(channel.operator.gives_image and not channel.fidelity.counted for channel in channels):
        subproblems = [Subproblem.of(channel, Gradient(channel.shape, voxel_size)) for channel in channels]
        trailing = followers(subproblems, [Noise(own.channel, own.data.seen) for own in subproblems], priors)
        rows = zip(channels, noisy, trailing, strict=True)
        noisy = [counted or (channel.operator.gives_image and follows) for channel, counted, follows in rows]
    return [own and can_pool(channel) for channel, own in zip(channels, noisy, strict=True)]


def is_undersampled(channel: Channel) -> bool:
    """Whether it is k-space that lacks some of its grid, or lies on none, of an image that is large enough."""
    if not is_kspace(channel) or sum(size >= _LEAST_SIZE for size in channel.shape) < 2:
        return False
    if (sampled := channel.operator.sampled()) is None:
        return channel.operator.sample_weights() is not None
    return bool((sampled * channel.fidelity.inverse_variance() > 0).float().mean() < _NEARLY_ALL)
