"""MRI sampled on a Cartesian grid."""

import torch
from torch import Tensor

from jointrecon_torch.operators.mri.encoding import CoilEncoding
from jointrecon_torch.operators.mri.fourier import centred_fft, centred_ifft
from jointrecon_torch.tensors import image_shape, last_axes, squared_magnitude, to_tensor


class CartesianMRI(CoilEncoding):
    """Maps an image to centred, unitary k-space on the full grid, zero off the mask.

    `mask` has the image's shape, in one to three dimensions, and holds 0 and 1 with the centre of k-space
    at index n // 2. With sensitivities `coils`, `(n, *shape)`, the data are `(n, *shape)` too.
    """

    mask: Tensor
    _passband: Tensor
    _passes: Tensor
    _turned_coils: Tensor | None

    def __init__(self, mask: Tensor, coils: Tensor | None = None) -> None:
        mask = to_tensor(mask, "mask")
        if not ((mask == 0) | (mask == 1)).all():
            raise ValueError("A sampling mask holds only 0 and 1. To mark measured entries, use kspace != 0.")
        mask = mask != 0
        shape = image_shape(mask.shape)
        if not mask.any():
            raise ValueError("The sampling mask is empty. Set it to 1 where k-space was measured.")
        super().__init__(shape, shape, coils)
        self.register_buffer("mask", mask)

        # KᴴK is a circular convolution. It commutes with the centring shifts, and it is the identity along
        # axes where the mask is constant.
        axes = last_axes(len(shape))
        self._axes = tuple(axis for axis in axes if (mask != mask.narrow(axis, 0, 1)).any())
        passband = torch.fft.ifftshift(mask)[tuple(slice(None if a in self._axes else 1) for a in axes)]
        self.register_buffer("_passband", self._turn(passband), persistent=False)
        turned_coils = None if self.coils is None else self._turn(self.coils)
        self.register_buffer("_turned_coils", turned_coils, persistent=False)
        # For a real image, k and −k measure the same number: count how many of the two are sampled.
        passes = passband.to(torch.uint8) + passband.flip(axes).roll((1,) * len(axes), axes)
        if self._axes:
            passes = passes.narrow(self._axes[-1], 0, shape[self._axes[-1]] // 2 + 1)
        self.register_buffer("_passes", passes.contiguous(), persistent=False)

    def _forward(self, x: Tensor) -> Tensor:
        return centred_fft(self._spread(x), last_axes(len(self.shape))) * self.mask

    def _adjoint(self, y: Tensor) -> Tensor:
        return self._combine(centred_ifft(torch.where(self.mask, y, 0), last_axes(len(self.shape))))

    def _gram(self, x: Tensor) -> Tensor:
        axes = self._axes
        if not axes:
            return x.clone() if self.coils is None else x * squared_magnitude(self.coils).sum(0)
        if self.coils is None and not x.is_complex():
            spectrum = torch.fft.rfftn(x, dim=axes).mul_(self._passes.to(x.dtype) / 2)
            return torch.fft.irfftn(spectrum, [self.shape[axis] for axis in axes], dim=axes)
        coils, coil_axis, last = self._turned_coils, -len(self.shape) - 1, last_axes(len(axes))
        image = self._turn(x)
        spectrum = torch.fft.fftn(image if coils is None else image.unsqueeze(coil_axis) * coils, dim=last)
        image = torch.fft.ifftn(spectrum.mul_(self._passband.to(spectrum.dtype)), dim=last)
        if coils is not None:
            image = image.mul_(coils.conj()).sum(coil_axis)
        return (image if x.is_complex() else image.real).movedim(last, axes).contiguous()

    def _turn(self, tensor: Tensor) -> Tensor:
        """Put the axes along which the mask varies last, where the FFT is several times quicker."""
        return tensor.movedim(self._axes, last_axes(len(self._axes))).contiguous()

    def sampled(self) -> Tensor:
        return self.mask

    def norm_bound(self) -> float:
        return 1.0 if self.coils is None else float(squared_magnitude(self.coils).sum(0).max().sqrt())
