"""Kaiser-Bessel interpolation from an oversampled grid to a trajectory, as one real sparse matrix.

The kernel and its apodisation are torchkbnufft's. Its own interpolation is complex, as it counts positions
from the image's corner. Counting them from the centre makes the weights real, which halves the work.
"""

import math
import warnings
from dataclasses import dataclass
from functools import reduce
from typing import Any

import numpy as np
import torch

from jointrecon_torch.tensors import Shape

# The cheapest pair that keeps the error below 1e-3 even in the image's corners. Less oversampling needs a
# wider kernel, and the matrix has width^ndim entries for each sample.
_OVERSAMPLING, _WIDTH = 1.5, 5
_TABLE_STEPS = 256


@dataclass(frozen=True)
class Gridding:
    """The transform is `matrix` @ FFT(image · `apodisation`), on a `grid` with the centre at index 0."""

    grid: Shape
    apodisation: np.ndarray
    matrix: Any


def plan_gridding(radians: np.ndarray, shape: Shape) -> Gridding:
    """Plan for the points `radians`, `(samples, ndim)`, in their precision and scaled as the unitary FFT."""
    from scipy import sparse

    cycles = radians.T.astype(np.float64) * np.array(shape)[:, None] / (2 * np.pi)
    axes = [_plan_axis(k, size) for k, size in zip(cycles, shape, strict=True)]
    grid, apodisations, neighbours, weights = zip(*axes, strict=True)

    count = len(radians)
    index = np.int32 if max(math.prod(grid), count * _WIDTH ** len(shape)) < 2**31 else np.int64
    columns, values = np.zeros((count, 1), dtype=index), np.ones((count, 1), dtype=radians.dtype)
    for size, neighbour, weight in zip(grid, neighbours, weights, strict=True):
        columns = (columns[:, :, None] * size + (neighbour % size).astype(index)[:, None]).reshape(count, -1)
        values = (values[:, :, None] * weight.astype(radians.dtype)[:, None]).reshape(count, -1)
    offsets = np.arange(count + 1, dtype=index) * columns.shape[1]
    matrix = sparse.csr_array((values.ravel(), columns.ravel(), offsets), shape=(count, math.prod(grid)))
    matrix.sum_duplicates()
    apodisation = reduce(np.multiply.outer, apodisations) / math.sqrt(math.prod(shape))
    return Gridding(grid, apodisation.astype(radians.dtype), matrix)


def _plan_axis(cycles: np.ndarray, size: int) -> tuple[int, np.ndarray, np.ndarray, np.ndarray]:
    """The grid's size, the apodisation, and each sample's neighbours on the grid with their weights."""
    # An axis that is sampled on the grid, as across a stack of spirals, needs no interpolation.
    if abs(cycles - cycles.round()).max() < 5e-5:
        return size, np.ones(size), cycles.round()[:, None], np.ones((len(cycles), 1))

    from scipy.fft import next_fast_len

    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", ".*torch.jit.script")
        from torchkbnufft import KbNufft

    grid = 2 * next_fast_len(math.ceil(max(_OVERSAMPLING * size, size + 2 * _WIDTH) / 2), real=True)
    # The kernel's shape that suits this oversampling: Beatty, Nishimura and Pauly (2005).
    sharpness = math.pi * math.sqrt((1 - size / (2 * grid)) ** 2 - 0.8 / _WIDTH**2)
    # An odd size puts the centre of the apodisation on the voxel size // 2.
    nufft = KbNufft(
        (size | 1,),
        grid_size=(grid,),
        numpoints=_WIDTH,
        table_oversamp=_TABLE_STEPS,
        kbwidth=sharpness,
        dtype=torch.float64,
        device=torch.device("cpu"),
    )
    kernel = nufft.table_0.abs().numpy()
    position = cycles[:, None] * (grid / size)
    neighbours = np.floor(position - _WIDTH / 2) + np.arange(1, _WIDTH + 1)
    weights = np.interp(position - neighbours, np.linspace(-_WIDTH / 2, _WIDTH / 2, len(kernel)), kernel)
    return grid, nufft.scaling_coef.real.numpy()[:size], neighbours, weights
