"""New data with the noise of a channel's own."""

import copy
import functools
from collections.abc import Callable

import torch
from torch import Tensor

from jointrecon_torch._core.tensors import safe_divide, squared_magnitude
from jointrecon_torch.model.channel import Channel
from jointrecon_torch.model.fidelities import Fidelity
from jointrecon_torch.model.noise import Noise, white_noise
from jointrecon_torch.model.scanned import ScannedNoise, grain_of
from jointrecon_torch.operators.blur import gaussian_blur

Generator = torch.Generator | None


@torch.no_grad()
def redrawing(channel: Channel, image: Tensor) -> Callable[[Generator], Fidelity]:
    """A function that gives the channel's fidelity with the data of another scan of the `image`."""
    fidelity, noise = channel.fidelity, ScannedNoise.of(channel)
    if fidelity.exposure is not None:
        # New events would need new lines. Each of the old ones counts a random number of times instead.
        return functools.partial(_counted, fidelity, fidelity.data, fidelity.data.new_ones(()))
    mean = torch.where(noise.seen, fidelity.mean(channel.operator(image)), fidelity.data)
    if fidelity.counted:
        return functools.partial(_counted, fidelity, mean.clamp(min=0), noise.dispersion)
    spread = noise.seen * safe_divide(_dispersion_of(noise), fidelity.inverse_variance()).sqrt()
    cases = zip(channel.indices(), noise.correlations, strict=True)
    grains = [own and grain_of(channel.of_case(index), mean[index]) for index, own in cases]

    def drawn(generator: Generator) -> Fidelity:
        place = generator.device if generator else mean.device
        white = torch.randn(mean.shape, dtype=mean.dtype, device=place, generator=generator).to(mean.device)
        cases = (values.reshape(-1, *channel.operator.data_shape) for values in (fidelity.data, white, spread * white))
        parts = [
            even if grain is None else grain.like(data, sample)
            for grain, data, sample, even in zip(grains, *cases, strict=True)
        ]
        return _with_data(fidelity, mean + torch.stack(parts).reshape(mean.shape))

    return drawn


def _counted(fidelity: Fidelity, mean: Tensor, size: Tensor, generator: Generator) -> Fidelity:
    counts = torch.poisson((mean / size).to(generator.device if generator else mean.device), generator)
    return _with_data(fidelity, size * counts.to(mean.device))


def _with_data(fidelity: Fidelity, data: Tensor) -> Fidelity:
    other = copy.copy(fidelity)
    other.data = data
    return other


def _dispersion_of(noise: Noise) -> Tensor:
    """Even the rim of a good scan's k-space has signal, which raises `dispersion`. The air around the object has
    none."""
    channel = noise.channel
    if not channel.data.is_complex():
        return noise.dispersion
    weights, density = noise.seen * channel.fidelity.inverse_variance(), channel.operator.sample_weights()

    def local_power(values: Tensor) -> Tensor:
        image = channel.operator.adjoint(values if density is None else density * values)
        return gaussian_blur(squared_magnitude(image), [4.0] * len(channel.shape)).reshape(len(noise.correlations), -1)

    found, expected = local_power(weights * channel.data), local_power(weights.sqrt() * white_noise(channel.data))
    # Coil maps are often 0 in the air. The calmest tenth of the rest is a fifth below its mean by chance.
    ratios = torch.where(expected > 0.3 * expected.mean(1, keepdim=True), found / expected, torch.nan)
    calmest = ratios[:, :: 1 + ratios.shape[1] // 2**20].nanquantile(0.1, 1).reshape(noise.dispersion.shape) / 0.8
    return noise.dispersion.fmin(calmest)
