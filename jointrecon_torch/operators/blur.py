"""Gaussian blur."""

import math
from collections.abc import Sequence

import torch
from torch import Tensor
from torch.nn import functional

from jointrecon_torch.operators.base import LinearOperator
from jointrecon_torch.tensors import image_shape, per_axis

FWHM_PER_SIGMA = math.sqrt(8 * math.log(2))

_BLOCK = 16


def gaussian_blur(image: Tensor, sigmas: Sequence[float]) -> Tensor:
    """Blur the last `len(sigmas)` axes, with zeros outside. Widths are in pixels; kernels end at 4σ."""
    if image.is_complex():
        return torch.complex(gaussian_blur(image.real, sigmas), gaussian_blur(image.imag, sigmas))
    for axis, sigma in enumerate(sigmas, start=-len(sigmas)):
        if radius := int(4 * sigma + 0.5):
            image = _convolve(image.movedim(axis, -1), sigma, radius).movedim(-1, axis)
    return image.contiguous()


def _convolve(rows: Tensor, sigma: float, radius: int) -> Tensor:
    """Blur the last axis as a matrix product, block by block: several times faster than torch's convolution."""
    window = torch.arange(_BLOCK + 2 * radius, dtype=rows.dtype, device=rows.device)
    distance = window[:, None] - window[radius:-radius]
    band = torch.exp(-0.5 * (distance / sigma) ** 2) * (distance.abs() <= radius)
    size = rows.shape[-1]
    blocks = functional.pad(rows, (radius, radius + -size % _BLOCK)).unfold(-1, len(window), _BLOCK)
    return (blocks.contiguous() @ (band / band.sum(0))).flatten(-2)[..., :size]


class GaussianBlur(LinearOperator):
    """A Gaussian blur with zeros outside the image. `fwhm` and `voxel_size` are in mm, one number or one an axis."""

    nonnegative_entries = gives_image = True

    def __init__(
        self, shape: Sequence[int], fwhm: float | Sequence[float], voxel_size: float | Sequence[float] = 1.0
    ) -> None:
        super().__init__(image_shape(shape), image_shape(shape))
        widths = per_axis(fwhm, len(self.shape), "fwhm", zero=True)
        sizes = per_axis(voxel_size, len(self.shape), "voxel_size")
        self.sigmas = tuple(width / size / FWHM_PER_SIGMA for width, size in zip(widths, sizes, strict=True))

    def _forward(self, x: Tensor) -> Tensor:
        blurred = gaussian_blur(x, self.sigmas)
        return x.clone() if blurred is x else blurred

    def _adjoint(self, y: Tensor) -> Tensor:
        return self._forward(y)

    def norm_bound(self) -> float:
        return 1.0
