"""The centred, unitary Fourier transform: the origin of image and k-space is at index n // 2."""

from collections.abc import Sequence

import torch
from torch import Tensor


def centred_fft(image: Tensor, axes: Sequence[int]) -> Tensor:
    """From image space to k-space along `axes`."""
    return torch.fft.fftshift(torch.fft.fftn(torch.fft.ifftshift(image, axes), dim=axes, norm="ortho"), axes)


def centred_ifft(kspace: Tensor, axes: Sequence[int]) -> Tensor:
    """From k-space to image space along `axes`."""
    return torch.fft.fftshift(torch.fft.ifftn(torch.fft.ifftshift(kspace, axes), dim=axes, norm="ortho"), axes)
