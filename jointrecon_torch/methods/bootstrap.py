"""How far the noise of the data moves the images."""

from collections.abc import Iterator, Sequence
from dataclasses import replace

import torch
from torch import Tensor, nn

from jointrecon_torch._core.tensors import check_count
from jointrecon_torch._core.waiting import watched
from jointrecon_torch.methods.method import Channels, Priors, VoxelSize, reconstruct, unpacked
from jointrecon_torch.methods.result import Result
from jointrecon_torch.model.channel import Channel
from jointrecon_torch.model.redrawing import redrawing


@torch.no_grad()
def bootstrap(
    channels: Channels,
    method: nn.Module | None = None,
    *,
    replicates: int = 20,
    generator: torch.Generator | None = None,
    priors: Priors = (),
    voxel_size: VoxelSize = None,
) -> tuple[Tensor, ...]:
    """For each channel, `(replicates, *batch, *shape)`: the images of scans that differ from this one by their noise.

    The data are reconstructed once. Each replicate is the same method's image of new data, drawn around the prediction
    of that result. The standard deviation of any figure over the replicates is its standard error. It covers noise,
    and not the bias of a wrong guide or resolution, so report the figure of the result itself.

    Args:
        channels, method, priors, voxel_size: As for `reconstruct`.
        replicates: With 20, a standard error is itself known to 16 %.
        generator: For the new data. By default torch's own.

    Example:
        >>> counts = jr.Channel(jr.Identity((50,)), jr.Poisson(torch.poisson(torch.full((50,), 100.0))), True)
        >>> (images,) = jr.bootstrap(counts, jr.Penalised(lambda u: u.diff().square().sum() / 100), replicates=30)
        >>> bool(1 < images.mean(1).std() < 2)  # √(100 / 50)
        True
    """
    check_count(replicates, "replicates")
    listed, priors, voxel_size = unpacked(method, channels, priors, voxel_size)
    result = reconstruct(listed, method, priors=priors, voxel_size=voxel_size)
    images = [
        reconstruct(drawn, result.method or method, priors=priors, voxel_size=voxel_size).images
        for drawn in rescanned(listed, result, replicates, generator)
    ]
    return tuple(map(torch.stack, zip(*images, strict=True)))


def rescanned(
    channels: Sequence[Channel], result: Result, count: int, generator: torch.Generator | None
) -> Iterator[list[Channel]]:
    """The channels, `count` times, with new data of the object in the `result`."""
    images = (result.motion[k](image) if k in result.motion else image for k, image in enumerate(result.images))
    draws = list(map(redrawing, channels, images))
    for _ in watched(range(count), "Replicates"):
        yield [replace(channel, fidelity=draw(generator)) for channel, draw in zip(channels, draws, strict=True)]
