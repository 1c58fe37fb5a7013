"""MRI sampled along any trajectory."""

import itertools
import math
from collections.abc import Sequence

import torch
from torch import Tensor

from jointrecon_torch.operators import spectrum
from jointrecon_torch.operators.mri.encoding import CoilEncoding
from jointrecon_torch.operators.mri.gridding import plan_gridding
from jointrecon_torch.operators.mri.trajectory import to_radians
from jointrecon_torch.operators.sparse import SparseMatrix
from jointrecon_torch.tensors import image_shape, last_axes, squared_magnitude

_DENSITY_ITERATIONS = 20
# Measured: the matrix entries for each voxel of the doubled grid above which the Toeplitz form is quicker.
_TOEPLITZ_BREAK_EVEN = 8


class NonCartesianMRI(CoilEncoding):
    """Maps an image to one sample for each point of a trajectory, scaled as the unitary FFT.

    `trajectory` is `(..., ndim)` in the image's axis order, and sets the operator's precision. The edge of
    k-space is at ±π in the `units` "radians", at ±½ in "cycles_per_voxel" and at ±n/2 in "cycles_per_fov".
    The image's origin is at index n // 2. The data have the shape `trajectory.shape[:-1]`, after a first
    axis of coils if there are sensitivities `coils`, `(n, *shape)`. The relative error is below 1e-3.
    """

    _apodisation: Tensor
    _radians: Tensor
    _density: Tensor | None
    _transfer: Tensor | None

    def __init__(self, trajectory: Tensor, shape: Sequence[int], units: str, coils: Tensor | None = None) -> None:
        shape = image_shape(shape)
        radians = to_radians(trajectory, shape, units)
        self._samples = tuple(radians.shape[:-1])
        super().__init__(shape, self._samples, coils, radians.dtype)
        plan = plan_gridding(radians.reshape(-1, len(shape)).cpu().numpy(), shape)
        self._grid = plan.grid
        self._interpolate, self._scatter = SparseMatrix(plan.matrix), SparseMatrix(plan.matrix.T.tocsr())
        # The image's centre goes to index 0 of the grid, so its parts wrap around into the grid's corners.
        halves = [
            ((slice(n // 2, n), slice(n - n // 2)), (slice(n // 2), slice(size - n // 2, size)))
            for n, size in zip(shape, plan.grid, strict=True)
        ]
        self._corners = [tuple(zip(*corner, strict=True)) for corner in itertools.product(*halves)]
        self.register_buffer("_apodisation", torch.from_numpy(plan.apodisation), persistent=False)
        self.register_buffer("_radians", radians, persistent=False)
        self.register_buffer("_density", None, persistent=False)
        self.register_buffer("_transfer", None, persistent=False)
        self._toeplitz = plan.matrix.nnz > _TOEPLITZ_BREAK_EVEN * 2 ** len(shape) * math.prod(shape)
        self.to(radians.device if self.coils is None else self.coils.device)

    def _forward(self, x: Tensor) -> Tensor:
        return self._sample(self._spread(x * self._apodisation))

    def _adjoint(self, y: Tensor) -> Tensor:
        return self._combine(self._unsample(y)) * self._apodisation

    def _sample(self, images: Tensor) -> Tensor:
        batch, images = images.shape[: -len(self.shape)], images.reshape(-1, *self.shape)
        grid = images.new_zeros(len(images), *self._grid)
        for part, corner in self._corners:
            grid[:, *corner] = images[:, *part]
        spectra = torch.fft.fftn(grid, dim=last_axes(len(self.shape)))
        # Coils and batch go last, so that one pass over the matrix serves them all.
        samples = self._interpolate(spectra.movedim(0, -1).contiguous().flatten(0, -2))
        return samples.view(*self._samples, -1).movedim(-1, 0).contiguous().view(*batch, *self._samples)

    def _unsample(self, y: Tensor) -> Tensor:
        samples = y.reshape(-1, *self._samples).movedim(0, -1).contiguous().flatten(0, -2)
        spectra = self._scatter(samples).view(*self._grid, -1).movedim(-1, 0).contiguous()
        grid = torch.fft.ifftn(spectra, dim=last_axes(len(self.shape)), norm="forward")
        images = grid.new_empty(len(grid), *self.shape)
        for part, corner in self._corners:
            images[:, *part] = grid[:, *corner]
        return images.view(*y.shape[: -len(self._samples)], *self.shape)

    def _gram(self, x: Tensor) -> Tensor:
        if not self._toeplitz:
            return super()._gram(x)
        # KᴴK convolves with the point spread function, which is exact on a grid of twice the size.
        axes, doubled = last_axes(len(self.shape)), [2 * n for n in self.shape]
        if self._transfer is None:
            wide = NonCartesianMRI(self._radians, doubled, "radians")
            spread = wide._adjoint(self._radians.new_ones(self._samples))
            scale = math.sqrt(math.prod(doubled)) / math.prod(self.shape)
            self._transfer = scale * torch.fft.fftn(torch.fft.ifftshift(spread)).real
        spectra = torch.fft.fftn(self._spread(x), doubled, axes)
        images = torch.fft.ifftn(spectra.mul_(self._transfer.to(spectra.dtype)), dim=axes)
        image = self._combine(images[..., *map(slice, self.shape)])
        return (image if x.is_complex() else image.real).contiguous()

    def norm_bound(self) -> float:
        """From one uniform coil, which costs a fraction of all."""
        weights, taper = self.sample_weights(), self._apodisation
        start = spectrum.probe(self.shape, taper.dtype.to_complex(), taper.device)
        one = spectrum.largest_eigenvalue(lambda x: taper * self._unsample(weights * self._sample(taper * x)), start)
        return math.sqrt(float(one * (1 if self.coils is None else squared_magnitude(self.coils).sum(0).max())))

    def sample_weights(self) -> Tensor:
        """The density compensation w of Pipe and Menon (1999), shaped as one coil's data.

        It is scaled so that Kᴴ(w · K x) ≈ x where k-space is fully sampled.
        """
        if self._density is None:
            weights = self._apodisation.new_ones(math.prod(self._samples), 1)
            kernel_sum = self._interpolate(weights.new_ones(math.prod(self._grid), 1)).mean()
            for _ in range(_DENSITY_ITERATIONS):
                weights = weights / self._interpolate(self._scatter(weights))
            scale = kernel_sum**2 * math.prod(self.shape) / math.prod(self._grid)
            self._density = (scale * weights).reshape(self._samples)
        return self._density
