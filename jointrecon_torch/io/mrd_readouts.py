"""ISMRMRD acquisitions (rows with `head`, `traj` and `data`) laid out as arrays."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from jointrecon_torch.io.contents import native
from jointrecon_torch.io.request import Refusal, Unsupported, dimensions

_REVERSED = 22


def flagged(heads: Any, *flags: int) -> np.ndarray:
    """Which acquisitions have any of the flags, which count from 1."""
    return heads["flags"] & np.uint64(sum(1 << (flag - 1) for flag in flags)) != 0


def on_grid(
    rows: np.ndarray, matrix: Sequence[int], centres: Sequence[int], width: int
) -> tuple[np.ndarray, np.ndarray]:
    """Centred k-space (coils, width, ny[, nz]) and its mask, from lines on the encoded `matrix`."""
    nx, ny, nz = matrix
    counters = rows["head"]["idx"]
    # The counters are unsigned, so they are widened before the centre is taken off.
    ys = _wrapped(counters["kspace_encode_step_1"].astype(int) - centres[0], ny, matrix)
    zs = _wrapped(counters["kspace_encode_step_2"].astype(int) - centres[1], nz, matrix)
    if len(np.unique(ys * nz + zs)) < len(rows):
        raise Unsupported("it holds the same k-space line twice, and no counter tells the two apart.")

    kspace = np.zeros((rows[0]["head"]["active_channels"], width, ny, nz), np.complex64)
    mask = np.zeros(kspace.shape[1:], bool)
    crop = slice(nx // 2 - width // 2, nx // 2 - width // 2 + width)
    nearest = np.rint((np.arange(width) - width // 2) * nx / width + nx // 2).astype(int).clip(0, nx - 1)
    for row, y, z in zip(rows, ys, zs, strict=True):
        head = row["head"]
        count = int(head["number_of_samples"])
        # A full line whose centre is 0 comes from a writer that never set it.
        xs = np.arange(count) - (int(head["center_sample"]) or (nx // 2 if count == nx else 0))
        xs = _wrapped((xs[::-1] if flagged(head, _REVERSED) else xs)[_kept(head)], nx, matrix)
        line, sampled = np.zeros((len(kspace), nx), np.complex64), np.zeros(nx, bool)
        line[:, xs], sampled[xs] = _samples(row), True
        if width < nx:
            line = _centred(np.fft.fft, _centred(np.fft.ifft, line)[:, crop])
        mask[:, y, z] = sampled[nearest]
        kspace[:, :, y, z] = line * sampled[nearest]
    return (native(kspace[..., 0]), native(mask[..., 0])) if nz == 1 else (kspace, mask)


def along_trajectory(rows: np.ndarray, ndim: int) -> tuple[np.ndarray, np.ndarray]:
    """The samples (coils, ...) and the first `ndim` columns of their trajectory (..., ndim)."""
    samples = [_samples(row) for row in rows]
    points = [row["traj"].reshape(row["head"]["number_of_samples"], -1)[_kept(row["head"]), :ndim] for row in rows]
    if len({len(readout) for readout in points}) == 1:
        return np.stack(samples, axis=1), np.stack(points)
    return np.concatenate(samples, axis=1), np.concatenate(points)


def noise(rows: np.ndarray, dwell_time: float) -> np.ndarray:
    """(coils, samples), as if measured with `dwell_time`: the variance goes with the bandwidth."""
    scans = []
    for row in rows:
        own = float(row["head"]["sample_time_us"])
        scans.append(_samples(row) * ((own / dwell_time) ** 0.5 if min(own, dwell_time) > 0 else 1))
    return np.concatenate(scans, axis=1)


def _kept(head: Any) -> slice:
    start, stop = int(head["discard_pre"]), int(head["number_of_samples"]) - int(head["discard_post"])
    if stop <= start:
        raise Refusal("an acquisition has no samples left after those that it discards.")
    return slice(start, stop)


def _samples(row: Any) -> np.ndarray:
    shape = (int(row["head"]["active_channels"]), int(row["head"]["number_of_samples"]))
    if row["data"].size != 2 * shape[0] * shape[1]:
        raise Refusal(f"an acquisition is truncated or compressed: it lacks its {dimensions(shape)} samples.")
    return row["data"].astype(np.float32, copy=False).view(np.complex64).reshape(shape)[:, _kept(row["head"])]


def _wrapped(frequencies: np.ndarray, n: int, matrix: Sequence[int]) -> np.ndarray:
    """Indices on a centred axis. The DFT is periodic, so a range that is off by one may wrap."""
    if np.ptp(frequencies) >= n or np.abs(frequencies).max() > n // 2 + 1:
        raise Refusal(f"its samples do not fit the encoded matrix of {dimensions(matrix)} in its XML header.")
    return (frequencies + n // 2) % n


def _centred(transform: Any, lines: np.ndarray) -> np.ndarray:
    return np.fft.fftshift(transform(np.fft.ifftshift(lines, -1), norm="ortho"), -1)
