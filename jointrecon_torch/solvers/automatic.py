"""Chooses α and the own weights from the data alone. Both choices are independent of the data's units."""

from collections.abc import Sequence

import torch
from torch import Tensor

from jointrecon_torch.operators.blur import gaussian_blur
from jointrecon_torch.solvers.noise import curvature, dispersion, noise_in_gradient, white_noise
from jointrecon_torch.solvers.track import Track
from jointrecon_torch.tensors import last_axes, squared_magnitude

_NOISE_FORCE = 0.04
_NOISE_WIDTH = 2.0

_CLEAR_SNR = 10.0
"""Fine detail with this signal-to-noise ratio is as good as known."""


def _filled(track: Track) -> float:
    """Measurements for each pixel, up to 1."""
    return min(max(float(track.data.seen.sum()) / len(track.grid.has_next[0]), 0.05), 1.0)


@torch.no_grad()
def choose_alpha(track: Track) -> float | Tensor:
    """The α at which noise pushes on a pixel with a small, fixed fraction of the force that TV can hold.

    The push is averaged over a few pixels, since TV resists smooth noise, such as PET's, less than white noise.
    Undersampled data get more, since the iterations must also fill in what was not measured.
    """
    ndim = len(track.grid.shape)

    def level(noise: Tensor) -> Tensor:
        smooth = gaussian_blur(noise, [_NOISE_WIDTH] * ndim)
        return squared_magnitude(smooth).mean(last_axes(ndim), keepdim=True).sqrt()

    white = white_noise(track.image[(0,) * len(track.data.channel.batch)].real)
    force = level(noise_in_gradient(track.data, track.image)) / level(white)
    return _plain(torch.where(force > 0, _NOISE_FORCE / (force * _filled(track)), 1))


@torch.no_grad()
def choose_own_weights(tracks: Sequence[Track], priors: int) -> list[float | Tensor]:
    """Each channel's share of the trust that all deserve: who sees fine detail best leans least on the others."""
    trust = [_trust(track).double() for track in tracks]
    return [
        _plain(own / (own + (sum(trust) - own + priors) / max(len(trust) + priors - 1, 1))) for own in trust
    ]


def _trust(track: Track) -> Tensor:
    """From 0 to 1, by the signal-to-noise ratio of pixel-sized detail and by how fully it is sampled."""
    data, ndim = track.data, len(track.grid.shape)
    noise = white_noise(track.image[(0,) * len(data.channel.batch)].real)
    detail = noise - gaussian_blur(noise, [1.0] * ndim)
    information = (
        squared_magnitude(data.channel.operator(detail)) * curvature(data, track.image) / dispersion(data)
    )
    gain = information.reshape(*data.channel.batch, -1).sum(-1) / detail.square().sum()
    snr = data.scale * gain.sqrt().reshape(data.scale.shape)
    return ((snr / _CLEAR_SNR).clamp(1e-4, 1) * _filled(track)).sqrt()


def _plain(choice: Tensor) -> float | Tensor:
    """A number for a single case."""
    return float(choice) if choice.numel() == 1 else choice
