"""Refuses a run that cannot fit in memory, before it starts."""

import math
from collections.abc import Sequence
from pathlib import Path

import torch

from jointrecon_torch.model.channel import Channel
from jointrecon_torch.solvers.engine.recompute import TAPE_BYTES

_SMALL = 2**28
"""Runs below this many bytes are not worth asking the system."""


def estimate(
    channels: Sequence[Channel], partners: Sequence[int], recorded: int = 0, twins: bool = False, pooled: bool = False
) -> int:
    """The bytes that a run needs beyond its inputs, counted in arrays of the size of an image or of the data.

    `partners` are the numbers of infimal convolutions, `recorded` is the number of Bregman iterations that
    autograd keeps, and `twins` says whether the automatic stop runs its second reconstruction. `pooled` adds
    the lattice and the tries of the pooling.
    """
    state = working = 0
    for channel, count in zip(channels, partners, strict=True):
        ndim, data = len(channel.shape), channel.data
        itemsize = data.real.element_size() if channel.nonnegative else data.element_size()
        image = math.prod((*channel.batch, *channel.shape)) * itemsize
        variables = 2 + ndim + count * (2 + 2 * ndim)
        state += image * (variables + 3 + 2 * ndim) + 3 * data.nbytes
        working = max(working, image * (12 + 2 * ndim + count * (1 + 2 * ndim)) + 6 * data.nbytes)
        working = max(working, pooled * (image * (42 + 4 * ndim) + 12 * data.nbytes))
    # The states of the iteration before stay whole until all channels have stepped, so that a run can resume.
    return state * (2 * (1 + twins) + recorded) + working + (2 * TAPE_BYTES + working if recorded else 0)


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


def check_fits(
    channels: Sequence[Channel],
    partners: Sequence[int] = (),
    recorded: int = 0,
    twins: bool = False,
    pooled: bool = False,
) -> None:
    """Raise a MemoryError with the estimate. Without `partners`, check the least that these channels need."""
    needed = estimate(channels, partners or [0] * len(channels), recorded, twins, pooled)
    if needed > _SMALL and needed > (free := available(channels[0].data.device)):
        cure = "a coarser grid, fewer planes or cases at once, or float32"
        raise MemoryError(
            f"This run needs {'about' if partners else 'at least'} {needed / 1e9:.1f} GB of memory, but "
            f"{free / 1e9:.1f} GB are available. Use {'fewer gradient_iterations, ' if recorded else ''}{cure}."
        )
