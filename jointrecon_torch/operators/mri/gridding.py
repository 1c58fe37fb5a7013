"""Kaiser-Bessel interpolation from an oversampled grid to a trajectory, as one real sparse matrix.

The kernel and its apodisation are torchkbnufft's. Its own interpolation is complex, as it counts positions
from the image's corner. Counting them from the centre makes the weights real, which halves the work.
"""

import functools
import math
import warnings
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from jointrecon_torch.operators.linear import Map, linear
from jointrecon_torch.operators.sparse import SparseMatrix
from jointrecon_torch.tensors import Shape
from jointrecon_torch.tracking import is_learnable, is_tracked

# The cheapest pair that keeps the error below 1e-3 even in the image's corners. Less oversampling needs a
# wider kernel, and the matrix has width^ndim entries for each sample.
_OVERSAMPLING, _WIDTH = 1.5, 5

_FADE = 0.02
"""In cells. The kernel ends with a jump of 0.03 %, which has no derivative, so it fades out over this distance."""


class Gridding(NamedTuple):
    """The transform is `interpolate`(FFT(image · `apodisation`)), on a `grid` with the centre at index 0.

    `interpolate` maps `(cells, k)` to `(samples, k)` with this many `entries`, and `scatter` is its adjoint.
    """

    grid: Shape
    apodisation: Tensor
    interpolate: Map
    scatter: Map
    entries: int


def plan_gridding(trajectory: Tensor, to_radians: tuple[float, ...], shape: Shape) -> Gridding:
    """Plan for the points `(..., ndim)`, in their precision and on their device, and scaled as the unitary FFT."""
    points = trajectory.reshape(-1, len(shape)).double().unbind(1)
    cycles = (k * (factor * size / (2 * math.pi)) for k, factor, size in zip(points, to_radians, shape, strict=True))
    axes = [_plan_axis(k, size, trajectory) for k, size in zip(cycles, shape, strict=True)]
    grid, apodisations, neighbours, weights = zip(*axes, strict=True)

    count, cells = len(points[0]), math.prod(grid)
    index = torch.int32 if max(cells, count * _WIDTH ** len(shape)) < 2**31 else torch.int64
    columns, values = trajectory.new_zeros(count, 1, dtype=index), trajectory.new_ones(count, 1)
    for size, neighbour, weight in zip(grid, neighbours, weights, strict=True):
        columns = (columns[:, :, None] * size + (neighbour % size).to(index)[:, None]).flatten(1)
        values = (values[:, :, None] * weight.to(values)[:, None]).flatten(1)
    apodisation = functools.reduce(np.multiply.outer, apodisations) / math.sqrt(math.prod(shape))
    maps = (_differentiable if is_tracked(values) else _constant)(columns, values, cells)
    return Gridding(grid, torch.from_numpy(apodisation).to(values), *maps, values.numel())


def _constant(columns: Tensor, values: Tensor, cells: int) -> tuple[Map, Map]:
    from scipy import sparse

    indices = columns.cpu().numpy()
    offsets = np.arange(len(indices) + 1, dtype=indices.dtype) * indices.shape[1]
    matrix = sparse.csr_array((values.cpu().numpy().ravel(), indices.ravel(), offsets), shape=(len(indices), cells))
    matrix.sum_duplicates()
    stored = SparseMatrix(matrix).to(values.device)
    forth, back = _on_batches(stored), _on_batches(stored.transposed())
    return functools.partial(linear, forth, back), functools.partial(linear, back, forth)


def _on_batches(matrix: Callable[[Tensor], Tensor]) -> Map:
    """`torch.func.vmap` puts its axes in front of the two that a product has."""

    def product(dense: Tensor) -> Tensor:
        return matrix(dense) if dense.ndim == 2 else torch.stack([product(part) for part in dense])

    return product


def _differentiable(columns: Tensor, values: Tensor, cells: int) -> tuple[Map, Map]:
    def interpolate(spectra: Tensor) -> Tensor:
        return (spectra[columns] * values[..., None]).sum(1)

    def scatter(samples: Tensor) -> Tensor:
        shares = (samples[:, None] * values[..., None]).flatten(0, 1)
        return shares.new_zeros(cells, shares.shape[1]).index_add(0, columns.flatten(), shares)

    return interpolate, scatter


def _plan_axis(cycles: Tensor, size: int, trajectory: Tensor) -> tuple[int, np.ndarray, Tensor, Tensor]:
    """The grid's size, the apodisation, and each sample's neighbours on the grid with their weights."""
    # An axis that is sampled on the grid, as across a stack of spirals, needs no interpolation.
    if not is_learnable(trajectory) and (cycles - cycles.round()).abs().max() < 5e-5:
        return size, np.ones(size), cycles.round()[:, None], torch.ones_like(cycles)[:, None]
    grid, sharpness, apodisation = _kernel(size)
    position = cycles[:, None] * (grid / size)
    neighbours = (position.detach() - _WIDTH / 2).floor() + torch.arange(1, _WIDTH + 1, device=cycles.device)
    distance = (position - neighbours).to(trajectory.dtype)
    bessel = torch.special.i0(sharpness * (1 - (2 * distance / _WIDTH) ** 2).clamp(min=1e-12).sqrt())
    fade = ((_WIDTH / 2 - distance.abs()) / _FADE).clamp(max=1)
    return grid, apodisation, neighbours, bessel * (fade**2 * (3 - 2 * fade)) / float(np.i0(sharpness))


@functools.cache
def _kernel(size: int) -> tuple[int, float, np.ndarray]:
    """The grid's size, the factor in the argument of the kernel's Bessel function, and the apodisation."""
    from scipy.fft import next_fast_len

    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", ".*torch.jit.script")
        from torchkbnufft import KbNufft

    grid = 2 * next_fast_len(math.ceil(max(_OVERSAMPLING * size, size + 2 * _WIDTH) / 2), real=True)
    # The kernel's shape that suits this oversampling: Beatty, Nishimura and Pauly (2005).
    sharpness = math.pi * math.sqrt((1 - size / (2 * grid)) ** 2 - 0.8 / _WIDTH**2)
    # An odd size puts the centre of the apodisation on the voxel size // 2.
    options = {"numpoints": _WIDTH, "table_oversamp": 2, "kbwidth": sharpness, "dtype": torch.float64}
    nufft = KbNufft((size | 1,), grid_size=(grid,), device=torch.device("cpu"), **options)
    return grid, _WIDTH * sharpness, np.array(nufft.scaling_coef.real.tolist())[:size]
