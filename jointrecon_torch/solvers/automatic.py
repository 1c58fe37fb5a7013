"""Chooses α and the own weights from the data alone. Both choices are independent of the data's units."""

import math
from collections.abc import Sequence

import torch
from torch import Tensor

from jointrecon_torch.operators.blur import gaussian_blur
from jointrecon_torch.solvers.noise import curvature, dispersion, noise_in_gradient, white_noise
from jointrecon_torch.solvers.track import Track
from jointrecon_torch.tensors import last_axes, squared_magnitude

_NOISE_FORCE = 0.03
"""The push that noise gives a pixel in one iteration, as a fraction of the force that TV can hold."""

_CLEAR_SNR = 10.0
"""Fine detail with this signal-to-noise ratio is as good as known."""

_LEAST_OWN_WEIGHT = 0.05
_LEAST_BORROWED = 0.1
"""What an undersampled channel takes from the others, however good it is, since they do not share its aliasing."""


@torch.no_grad()
def choose_alpha(track: Track) -> float | Tensor:
    """The α at which noise pushes on the image with a small, fixed force.

    The push is averaged over neighbouring pixels, since TV resists smooth noise, such as PET's, less than white.
    """
    ndim = len(track.grid.shape)

    def level(noise: Tensor) -> Tensor:
        smooth = gaussian_blur(noise, [1.0] * ndim)
        return squared_magnitude(smooth).mean(last_axes(ndim), keepdim=True).sqrt()

    white = white_noise(track.image[(0,) * len(track.data.channel.batch)].real)
    force = level(noise_in_gradient(track.data, track.image)) / level(white)
    return _plain(torch.where(force > 0, _NOISE_FORCE / force, 1))


@torch.no_grad()
def choose_own_weights(tracks: Sequence[Track], priors: int) -> list[float | Tensor]:
    """Each channel's share of the trust that all deserve: who sees fine detail best leans least on the others."""
    others = len(tracks) + priors - 1
    if not others:
        return [1.0]
    trust, chosen = [_trust(track).double() for track in tracks], []
    for track, own in zip(tracks, trust, strict=True):
        share = own / (own + (sum(trust) - own + priors) / others)
        missing = max(1 - float(track.data.seen.sum()) / math.prod(track.grid.shape), 0)
        chosen.append(_plain(share.clamp(_LEAST_OWN_WEIGHT, 1 - _LEAST_BORROWED * min(2 * missing, 1))))
    return chosen


def _trust(track: Track) -> Tensor:
    """From 0 to 1, by the signal-to-noise ratio of pixel-sized detail."""
    data, ndim = track.data, len(track.grid.shape)
    noise = white_noise(track.image[(0,) * len(data.channel.batch)].real)
    detail = noise - gaussian_blur(noise, [1.0] * ndim)
    information = (
        squared_magnitude(data.channel.operator(detail)) * curvature(data, track.image) / dispersion(data)
    )
    gain = information.reshape(*data.channel.batch, -1).sum(-1) / detail.square().sum()
    snr = data.scale * gain.sqrt().reshape(data.scale.shape)
    return (snr / _CLEAR_SNR).clamp(1e-6, 1)


def _plain(choice: Tensor) -> float | Tensor:
    """A number for a single case."""
    return float(choice) if choice.numel() == 1 else choice
