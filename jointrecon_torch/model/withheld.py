"""Splits a channel's data into two independent parts, so that one can judge an image that the other gave."""

import copy
import math
from typing import NamedTuple

import torch
from torch import Tensor

from jointrecon_torch._core.tensors import case_of, squared_magnitude
from jointrecon_torch._core.trees import select_cases
from jointrecon_torch.model.channel import Channel
from jointrecon_torch.model.fidelities import Fidelity, Gaussian
from jointrecon_torch.model.noise import Noise, white_noise

TRIAL_SHARE = 0.25
"""What is withheld to choose between images that differ little, and in each region by itself."""


class Withheld(NamedTuple):
    """Withheld data. The sum of their terms times `weights` is their negative log-likelihood."""

    fidelity: Fidelity
    weights: Tensor


def split(channel: Channel, noise: Noise, share: float) -> tuple[Fidelity, Fidelity]:
    """Two independent measurements of the channel's image, of which the second has `share` of the data."""
    ndim = len(channel.operator.data_shape)
    if all(noise.correlations):
        return _recorrupted(channel, noise, share)
    parts = channel.fidelity.split(share, lambda: _deal(channel, noise.seen, share), noise.dispersion, ndim)
    if not any(noise.correlations):
        return parts
    shape = channel.data.shape
    chosen = torch.tensor([bool(own) for own in noise.correlations], device=channel.data.device)
    mixed = [
        select_cases(chosen, *((part.signal, part.inverse_variance().expand(shape)) for part in pair))
        for pair in zip(_recorrupted(channel, noise, share), parts, strict=True)
    ]
    return Gaussian(*mixed[0]), Gaussian(*mixed[1])


def weighed(part: Fidelity, noise: Noise, share: float) -> Withheld:
    """The second part of a `split`."""
    return Withheld(part, noise.weights * information_of(noise, share))


def information_of(noise: Noise, share: float) -> float:
    """The factor on the likelihood of a part with this `share` of the data.

    Counts and correlated noise are split into two noisier copies of every entry. Other data are dealt out.
    """
    return share if noise.channel.fidelity.counted or any(noise.correlations) else 1.0


def _recorrupted(channel: Channel, noise: Noise, share: float) -> tuple[Fidelity, Fidelity]:
    """For correlated noise, which withheld voxels would share with their neighbours."""
    cases = channel.data.reshape(-1, *channel.operator.data_shape)
    pairs = zip(noise.correlations, cases, strict=True)
    drawn = [0 * image if own is None else own.like(image, white_noise(image)) for own, image in pairs]
    return noisier_pair(channel, torch.stack(drawn).reshape(channel.data.shape), share)


def noisier_pair(channel: Channel, extra: Tensor, share: float) -> tuple[Fidelity, Fidelity]:
    """With `extra` noise n like the data f's own, f + a n and f − n / a are independent (Pang et al., CVPR 2021)."""
    factor = math.sqrt(share / (1 - share))
    first, second = copy.copy(channel.fidelity), copy.copy(channel.fidelity)
    first.data, second.data = channel.data + factor * extra, channel.data - extra / factor
    return first, second


def _deal(channel: Channel, seen: Tensor, share: float) -> Tensor:
    """The entries to withhold. They resemble what is missing: whole lines if lines are, and all coils of a sample."""
    if channel.operator.batch:
        shape = channel.operator.data_shape
        dealt_out = [_deal(channel.of_case(i), case_of(seen, i, len(shape)), share) for i in channel.indices()]
        return torch.stack([part.expand(shape) for part in dealt_out]).reshape(channel.data.shape)
    sampled = channel.operator.sampled()
    if sampled is None or channel.operator.nonnegative_entries:
        sampled = seen
    elif not sampled.all():
        for axis in range(sampled.ndim):
            if torch.equal(sampled.all(axis), sampled.any(axis)):
                sampled = sampled.narrow(axis, 0, 1)
    generator = torch.Generator(sampled.device).manual_seed(0)
    chance = torch.rand(sampled.shape, device=sampled.device, generator=generator)

    def of_case(data: Tensor) -> Tensor:
        candidates = sampled
        if data.is_complex() and not channel.operator.nonnegative_entries:
            # The twin cannot do without the centre of k-space, which would also rule its error.
            energy = squared_magnitude(data).sum_to_size(sampled.shape)
            candidates = sampled & (energy <= energy[sampled].kthvalue(math.ceil(0.8 * int(sampled.sum()))).values)
        ranks = chance.masked_fill(~candidates, 2)
        return ranks <= ranks.flatten().kthvalue(math.ceil(share * int(candidates.sum())) or 1).values

    shape = channel.operator.data_shape
    dealt = torch.stack([of_case(data) for data in channel.data.reshape(-1, *shape)])
    if (dealt == dealt[0]).all():
        return dealt[0]
    return dealt.reshape(*channel.batch, *[1] * (len(shape) - sampled.ndim), *sampled.shape)
