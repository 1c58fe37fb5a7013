"""MRI sampled along any trajectory."""

import itertools
import math
from collections.abc import Sequence

import numpy as np
import torch
from torch import Tensor

from jointrecon_torch.operators.encoding import CoilEncoding
from jointrecon_torch.operators.gridding import plan_gridding
from jointrecon_torch.operators.sparse import SparseMatrix
from jointrecon_torch.tensors import Shape, check_finite, image_shape, last_axes, precision_of, to_tensor

_DENSITY_ITERATIONS = 20


class NonCartesianMRI(CoilEncoding):
    """Maps an image to one sample for each point of a trajectory, scaled as the unitary FFT.

    `trajectory` is `(..., ndim)` in the image's axis order, and sets the operator's precision. The edge of
    k-space is at ±π in the `units` "radians", at ±½ in "cycles_per_voxel" and at ±n/2 in "cycles_per_fov".
    The image's origin is at index n // 2. The data have the shape `trajectory.shape[:-1]`, after a first
    axis of coils if there are sensitivities `coils`, `(n, *shape)`. The relative error is below 1e-3.
    """

    _apodisation: Tensor
    _density: Tensor | None

    def __init__(
        self, trajectory: Tensor, shape: Sequence[int], units: str, coils: Tensor | None = None
    ) -> None:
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
        self.register_buffer("_density", None, persistent=False)
        self.to(radians.device if self.coils is None else self.coils.device)

    def _forward(self, x: Tensor) -> Tensor:
        images = self._spread(x * self._apodisation)
        batch, images = images.shape[: -len(self.shape)], images.reshape(-1, *self.shape)
        grid = images.new_zeros(len(images), *self._grid)
        for part, corner in self._corners:
            grid[:, *corner] = images[:, *part]
        spectra = torch.fft.fftn(grid, dim=last_axes(len(self.shape)))
        # Coils and batch go last, so that one pass over the matrix serves them all.
        samples = self._interpolate(spectra.movedim(0, -1).contiguous().flatten(0, -2))
        return samples.view(*self._samples, -1).movedim(-1, 0).contiguous().view(*batch, *self._samples)

    def _adjoint(self, y: Tensor) -> Tensor:
        samples = y.reshape(-1, *self._samples).movedim(0, -1).contiguous().flatten(0, -2)
        spectra = self._scatter(samples).view(*self._grid, -1).movedim(-1, 0).contiguous()
        grid = torch.fft.ifftn(spectra, dim=last_axes(len(self.shape)), norm="forward")
        images = grid.new_empty(len(grid), *self.shape)
        for part, corner in self._corners:
            images[:, *part] = grid[:, *corner]
        return self._combine(images.view(*y.shape[: -len(self._samples)], *self.shape)) * self._apodisation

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


def to_radians(trajectory: Tensor, shape: Shape, units: str) -> Tensor:
    """Check a trajectory's layout and units, and convert it to radians per voxel."""
    edges = {"radians": math.pi, "cycles_per_voxel": 0.5, "cycles_per_fov": np.array(shape) / 2}
    if units not in edges:
        raise ValueError(f"units must be one of {', '.join(map(repr, edges))}, not {units!r}.")
    points = to_tensor(trajectory, "trajectory")
    if points.requires_grad:
        raise ValueError("There is no gradient with respect to the trajectory. Pass trajectory.detach().")
    if points.is_complex():
        raise TypeError(
            "The trajectory is complex. Stack its two parts on a last axis, in the image's order."
        )
    if points.ndim < 2 or points.shape[-1] != len(shape) or not points.numel():
        raise ValueError(
            f"The trajectory must have the shape (..., {len(shape)}), not {tuple(points.shape)}: one column "
            "for each axis of the image. If it is transposed, move the coordinates to the last axis."
        )
    check_finite(points, "trajectory")
    points = points.to(torch.promote_types(precision_of(points) or torch.get_default_dtype(), torch.float32))

    extent = points.abs().reshape(-1, len(shape)).amax(0).cpu().numpy()
    reach = {name: float((extent / edge).max()) for name, edge in edges.items()}
    # Measured trajectories overshoot a little. Cycles taken for radians reach only 1/2π of the way.
    plausible = [name for name in edges if 0.2 <= reach[name] <= 1.1]
    if units not in plausible:
        cure = (
            f"It would fit units={plausible[0]!r}." if plausible else "Check its scale, axis order and shape."
        )
        raise ValueError(
            f"With units={units!r} the trajectory reaches {reach[units]:.3g} times the edge of k-space "
            f"for the shape {shape}. {cure}"
        )
    return points * points.new_tensor(math.pi / np.asarray(edges[units]))
