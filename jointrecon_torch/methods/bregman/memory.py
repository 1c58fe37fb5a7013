"""Refuses a run that cannot fit in memory, before it starts, and keeps a long one from creeping up."""

import ctypes
import math
import sys
import time
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import NamedTuple

import torch

from jointrecon_torch.model.channel import Channel
from jointrecon_torch.optimise.recompute import TAPE_BYTES

_SMALL = 2**29
"""Runs below this many bytes are not worth asking the system."""

_LIBRARIES, _HOLES = 10**8, 1.2
"""The bytes of what a first run loads, and the factor for holes between images on the heap: benchmarks/memory.py."""

_LONG = 10.0
"""In seconds. Beside a step this long, it costs little to fetch the same pages anew."""


class Demand(NamedTuple):
    """What decides a channel's memory, beside its size. The defaults take the least."""

    partners: int = 0
    """The number of its infimal convolutions."""
    repeated: bool = False
    """Whether it has several iterations. The older state stays whole during a step, so that a run can resume."""
    twinned: bool = False
    """Whether the automatic stop reconstructs it twice."""
    pooled: bool = False


def estimate(channels: Sequence[Channel], demands: Sequence[Demand], recorded: int = 0) -> int:
    """The bytes that a run needs beyond its inputs, counted in arrays of the size of an image or of the data.

    `recorded` is the number of Bregman iterations that autograd keeps.
    """
    state = working = pooling = 0
    for channel, (count, repeated, twinned, pooled) in zip(channels, demands, strict=True):
        ndim, data = len(channel.shape), channel.data
        itemsize = data.real.element_size() if channel.nonnegative else data.element_size()
        image = int(_HOLES * math.prod((*channel.batch, *channel.shape)) * itemsize)
        variables = 2 + ndim + count * (2 + 2 * ndim)
        copies = 1 + repeated + 2 * twinned + recorded
        state += copies * (image * (variables + 3 + 2 * ndim) + 3 * data.nbytes)
        working = max(working, image * (12 + 2 * ndim + count * (1 + 2 * ndim)) + 6 * data.nbytes)
        pooling = max(pooling, pooled * (image * (42 + 4 * ndim) + 6 * data.nbytes))
    # By the time of the pooling, the older state has gone, and about half of its room is reused.
    working = max(working, pooling - state // 4)
    return _LIBRARIES + state + working + (2 * TAPE_BYTES + working if recorded else 0)


def available(device: torch.device) -> int:
    """The bytes that can still be allocated on a device, within a container's limit if there is one."""
    if device.type == "cuda":
        cached = torch.cuda.memory_reserved(device) - torch.cuda.memory_allocated(device)
        return torch.cuda.mem_get_info(device)[0] + cached
    import psutil

    free = psutil.virtual_memory().available + psutil.swap_memory().free
    try:
        return min(free, int(Path("/sys/fs/cgroup/memory.max").read_text()))
    except (OSError, ValueError):
        return free


def check_fits(channels: Sequence[Channel], demands: Sequence[Demand] = (), recorded: int = 0) -> None:
    """Raise a MemoryError with the estimate. Without `demands`, check the least that these channels need."""
    needed = estimate(channels, demands or [Demand()] * len(channels), recorded)
    if needed > _SMALL and needed > (free := available(channels[0].data.device)):
        cure = "a coarser grid, fewer planes or cases at once, or float32"
        raise MemoryError(
            f"This run needs {'about' if demands else 'at least'} {needed / 1e9:.1f} GB of memory, but "
            f"{free / 1e9:.1f} GB are available. Use {'fewer gradient_iterations, ' if recorded else ''}{cure}."
        )


@contextmanager
def tidied() -> Iterator[None]:
    """After a long step, hand the holes in glibc's heap back. A whole brain would otherwise gather 2 GB of them."""
    begun = time.perf_counter()
    yield
    if sys.platform == "linux" and time.perf_counter() - begun > _LONG:
        getattr(ctypes.CDLL(None), "malloc_trim", int)(0)  # Other C libraries have none.
