"""Projects planes on a CPU without reading the system matrix, with rays.cpp."""

import math

import numpy as np
import torch
from torch import Tensor

from jointrecon_torch._kernels.compiler import function_of
from jointrecon_torch.operators.pet.system_matrix import mirror_images

_HEIGHT, _PADDING, _GROUP = 16, 3, 4
"""As in rays.cpp."""

_PIXELS_AT_ONCE = 2**16
"""Small planes share a call."""

_SAMPLES_PER_THREAD = 2**16
"""Fewer are not worth starting one."""


class Rays:
    """The lines of `system_matrix` that meet the grid, frame by frame."""

    def __init__(self, arrays: dict[str, np.ndarray], shape: tuple[int, ...]) -> None:
        walks, self.copies, self.pixels = arrays["walks"], arrays["mirrored"].shape[1], math.prod(shape)
        frames, groups, slot, begin = [], [], np.full(len(walks), -1), 0
        for along in np.unique(walks[:, 0]):
            own = np.flatnonzero((walks[:, 0] == along) & (walks[:, 4] < walks[:, 5]))
            groups.append(np.pad(walks[own, 1:], [(0, -len(own) % _GROUP), (0, 0)]))
            slot[own], end = begin + np.arange(len(own)), begin + len(groups[-1])
            images = mirror_images(shape, self.copies, along)
            origin, mirrors = images[0, 0], np.zeros((8, 3), np.int64)
            mirrors[: self.copies] = np.stack([origin, images[1, 0] - origin, images[0, 1] - origin], 1)
            frames.append([begin, end, *images.shape[:2], *mirrors.flat])
            begin = end
        self.frames, self.lines = np.array(frames, np.int64), np.concatenate(groups)
        self.strip = _HEIGHT * (int(self.frames[:, 3].max()) + _PADDING) * self.copies
        self.samples = int((self.lines[:, 4] - self.lines[:, 3]).sum())
        line, copy = np.divmod(arrays["entries"].ravel(), self.copies)
        # Lines that miss the grid share a last cell, which no strip reaches.
        self.entries = (slot % (begin + 1))[line].astype(np.int64) * self.copies + copy

    @classmethod
    def of(cls, arrays: dict[str, np.ndarray], shape: tuple[int, ...]) -> "Rays | None":
        """None for lines without mirror images to share the work on their weights."""
        return cls(arrays, shape) if arrays["mirrored"].shape[1] > 1 and min(shape) > 1 else None

    def trace(self, planes: Tensor, back: bool) -> Tensor | None:
        """Flat images `(planes, pixels)` to flat sinograms, or `back`. None if that cannot be compiled."""
        run = function_of("trace", ("lanes.cpp", "rays.cpp"), planes)
        if run is None:
            return None
        planes, frames, slots = planes.contiguous(), len(self.frames), (len(self.lines) + 1) * self.copies
        tables = (array.ctypes.data for array in (self.frames, self.lines, self.entries))
        geometry = np.array([*tables, frames, slots, self.pixels, len(self.entries)], np.int64)
        threads = max(1, min(torch.get_num_threads(), len(planes) * self.samples // _SAMPLES_PER_THREAD))
        at_once = max(1, min(len(planes), max(threads, _PIXELS_AT_ONCE // self.pixels)))
        sums, strips = planes.new_empty(at_once, slots), planes.new_empty(threads, self.strip)
        parts = planes.new_empty(back * at_once * frames * self.copies * self.pixels)
        result = planes.new_empty(len(planes), self.pixels if back else len(self.entries))
        run(geometry, planes, result, sums, strips, parts, len(planes), at_once, self.strip, self.copies, back, threads)
        return result
