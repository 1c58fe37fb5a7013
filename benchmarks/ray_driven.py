"""The usual projector for whole scanners, as a yardstick: Joseph's method ray by ray, compiled with numba."""

import math

import numba
import numpy as np
import torch


@numba.njit(fastmath=True, inline="always")
def _ray(image, shape, voxel_size, start, end, value, backward):
    """One line's integral through the flat image, or `value` spread along it. It visits only slices within the grid."""
    first = ((start[0] / voxel_size[0]), (start[1] / voxel_size[1]), (start[2] / voxel_size[2]))
    run = (end[0] / voxel_size[0] - first[0], end[1] / voxel_size[1] - first[1], end[2] / voxel_size[2] - first[2])
    main = 1 if abs(run[1]) >= abs(run[2]) else 2
    main = 0 if abs(run[0]) > abs(run[main]) else main
    a, b, strides = (main + 1) % 3, (main + 2) % 3, (shape[1] * shape[2], shape[2], 1)
    slope_a, slope_b, origin = run[a] / run[main], run[b] / run[main], first[main] + (shape[main] - 1) / 2
    at_a, at_b = first[a] + (shape[a] - 1) / 2 - slope_a * origin, first[b] + (shape[b] - 1) / 2 - slope_b * origin
    low, high = 1.0, shape[main] - 2.0
    for at, slope, size in ((at_a, slope_a, shape[a]), (at_b, slope_b, shape[b])):
        slope = slope if abs(slope) > 1e-9 else 1e-9
        enter, leave = (1e-3 - at) / slope, (size - 1.001 - at) / slope
        low, high = max(low, min(enter, leave)), min(high, max(enter, leave))
    length = math.sqrt((end[0] - start[0]) ** 2 + (end[1] - start[1]) ** 2 + (end[2] - start[2]) ** 2)
    step, total, along, down, across = length / abs(run[main]), 0.0, strides[main], strides[a], strides[b]
    value = value * step
    for k in range(math.ceil(min(low, 1e6)), int(max(high, -1.0)) + 1):
        x, y = at_a + slope_a * k, at_b + slope_b * k
        i, j = int(x), int(y)
        x, y, corner = x - i, y - j, numba.uint64(k * along + i * down + j * across)
        others = corner + numba.uint64(across), corner + numba.uint64(down), corner + numba.uint64(down + across)
        if backward:
            image[corner] += value * (1 - x) * (1 - y)
            image[others[0]] += value * (1 - x) * y
            image[others[1]] += value * x * (1 - y)
            image[others[2]] += value * x * y
        else:
            total += (1 - x) * ((1 - y) * image[corner] + y * image[others[0]])
            total += x * ((1 - y) * image[others[1]] + y * image[others[2]])
    return total * step


@numba.njit(fastmath=True, parallel=True)
def _rays(images, shape, voxel_size, start, end, values, backward):
    """Each thread takes its share of the lines, and spreads them into an image of its own."""
    threads, count = len(images), len(values)
    for thread in numba.prange(threads):
        image = images[thread]
        for line in range(thread * count // threads, (thread + 1) * count // threads):
            if backward:
                _ray(image, shape, voxel_size, start[line], end[line], values[line], True)
            else:
                values[line] = _ray(image, shape, voxel_size, start[line], end[line], values[line], False)


def ray_driven_pair(image, voxel_size, batches):
    """Project and back-project along each batch of (start, end). Returns the last batch's integrals.

    The image gets a border of zeros, so that the loop needs no test of its bounds.
    """
    numba.set_num_threads(threads := torch.get_num_threads())
    padded = np.pad(image.numpy(), 1)
    sources, targets = np.tile(padded.ravel(), (threads, 1)), np.zeros((threads, padded.size), "f4")
    for start, end in batches:
        values = np.zeros(len(start), "f4")
        for images, backward in ((sources, False), (targets, True)):
            _rays(images, padded.shape, voxel_size, start, end, values, backward)
    return values
