"""Line integrals through a grid as a sparse matrix, reduced by the symmetries that lines and grid share.

Mirroring the grid, and transposing a square one, maps lines of response onto each other. The matrix keeps
one line of each such family and is applied to all mirror images at once, as the columns of one dense
matrix. That reads up to eight times fewer matrix entries.
"""

from typing import Any

import numpy as np

from jointrecon_torch.operators.pet.scanners import Scanner

_LINES_PER_CHUNK = 2048

_TILE = 8
"""The matrix numbers the pixels in squares of this width, so that a line's pixels lie close together in memory."""


def system_matrix(scanner: Scanner, shape: tuple[int, ...], voxel_size: tuple[float, ...]) -> dict[str, np.ndarray]:
    """The arrays of the reduced matrix M and of its transpose, in CSR form.

    `mirrored` (pixels, copies) indexes the flat image to give its mirror images X, and `entries`
    (views · bins) indexes the flat product M X to give the sinogram. `unmirrored` (copies, pixels) indexes the flat X
    to turn each mirror image back.
    """
    square = shape[0] == shape[1] and voxel_size[0] == voxel_size[1]
    angle, offset = (array.ravel() for array in scanner.lines())
    # Take the largest group of symmetries that does not mostly compute lines that the scanner lacks.
    for copies in (8, 4, 1) if square else (4, 1):
        lines, family, copy = _families(angle, offset, copies)
        if len(lines) * copies <= 1.5 * len(angle):
            break
    rows, columns = np.indices(shape).reshape(2, -1) // _TILE
    order = np.lexsort((columns, rows))
    transpose = _joseph(lines, shape, voxel_size, scanner.radius).T.tocsr()[order]
    matrix, mirrored = transpose.T.tocsr(), _mirror_images(shape, copies)[order]
    return {
        "mirrored": mirrored.astype(np.int32),
        "unmirrored": (mirrored.argsort(axis=0) * copies + np.arange(copies)).T.astype(np.int32, order="C"),
        "entries": family * copies + copy,
        **{name: getattr(matrix, name) for name in ("data", "indices", "indptr")},
        **{f"transpose_{name}": getattr(transpose, name) for name in ("data", "indices", "indptr")},
    }


def _families(angle: np.ndarray, offset: np.ndarray, copies: int) -> tuple[np.ndarray, ...]:
    """One line (n₀, n₁, s) of each family, n · x = s; and each line's family and mirror image."""
    normal = np.stack([-np.cos(angle), np.sin(angle)], axis=1) * np.where(offset < 0, -1, 1)[:, None]
    copy = np.zeros(len(angle), dtype=np.int64)
    if copies >= 4:
        copy += (normal[:, 0] < 0) + 2 * (normal[:, 1] < 0)
        normal = abs(normal)
    if copies == 8:
        copy += 4 * (normal[:, 0] < normal[:, 1])
        normal = np.sort(normal, axis=1)[:, ::-1]
    lines = np.column_stack([normal, abs(offset)])
    # Sorted by offset first, successive lines cross nearly the same pixels and find them in the cache.
    _, first, family = np.unique(lines[:, ::-1].round(9) + 0.0, axis=0, return_index=True, return_inverse=True)
    return lines[first], family.ravel(), copy


def _mirror_images(shape: tuple[int, ...], copies: int) -> np.ndarray:
    grid = np.arange(shape[0] * shape[1]).reshape(shape)
    images = [grid, grid[::-1], grid[:, ::-1], grid[::-1, ::-1]]
    images += [image.T for image in images]
    return np.stack([image.ravel() for image in images[:copies]], axis=1)


def _joseph(lines: np.ndarray, shape: tuple[int, ...], voxel_size: tuple[float, ...], radius: float) -> Any:
    from scipy import sparse

    pieces = []
    for chunk in np.array_split(lines, 1 + len(lines) // _LINES_PER_CHUNK):
        weights, rows, pixels, _ = joseph_samples(chunk, shape, voxel_size, radius)
        pieces.append(sparse.csr_array((weights, (rows, pixels)), shape=(len(chunk), shape[0] * shape[1])))
    return sparse.vstack(pieces, format="csr")


def joseph_samples(
    lines: np.ndarray, shape: tuple[int, ...], voxel_size: tuple[float, ...], radius: float
) -> tuple[np.ndarray, ...]:
    """Joseph's method: step along the axis that a line follows best, and interpolate linearly across it.

    `lines` are rows (n₀, n₁, s) with n · x = s. Returns each sample's weight in mm, its line, its flat pixel, and its
    distance from the line's middle along (n₁, −n₀).
    """
    strides, pieces = (shape[1], 1), []
    steep = abs(lines[:, 1]) * voxel_size[1] >= abs(lines[:, 0]) * voxel_size[0]
    for along, across, chosen in ((0, 1, steep), (1, 0, ~steep)):
        rows, position = np.flatnonzero(chosen), (np.arange(shape[along]) - (shape[along] - 1) / 2) * voxel_size[along]
        n_along, n_across, offset = (lines[rows, column, None] for column in (along, across, 2))
        crossing = (offset - n_along * position) / n_across
        index = crossing / voxel_size[across] + (shape[across] - 1) / 2
        length = voxel_size[along] / abs(n_across) * (np.hypot(position, crossing) <= radius)
        distance = (position * n_across - crossing * n_along) * (across - along)
        for neighbour in (np.floor(index), np.floor(index) + 1):
            weight = (1 - abs(index - neighbour)) * length
            kept = (weight > 1e-9 * length) & (neighbour >= 0) & (neighbour < shape[across])
            line, step = np.nonzero(kept)
            pixel = step * strides[along] + neighbour[kept] * strides[across]
            pieces.append((weight[kept].astype("f4"), rows[line].astype("i4"), pixel.astype("i4"), distance[kept]))
    return tuple(map(np.concatenate, zip(*pieces, strict=True)))
