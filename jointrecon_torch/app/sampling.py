"""The sampling patterns that a config can name."""

import math
from collections.abc import Callable, Sequence

import numpy as np
import torch
from torch import Tensor

from jointrecon_torch._core.tensors import Shape
from jointrecon_torch.app.config.calls import checked_keywords
from jointrecon_torch.app.config.keys import about
from jointrecon_torch.app.config.schema import Sampling
from jointrecon_torch.simulation import radial_trajectory, sampling_mask, spiral_trajectory

TRAJECTORIES = ("radial", "spiral_arms")


def sample(table: Sampling, shape: Shape) -> Tensor:
    """A mask of `shape` or, for the `TRAJECTORIES`, points in radians."""
    makers: dict[str, Callable[..., Tensor]] = {
        "random": _random,
        "regular": _regular,
        "radial": radial_trajectory,
        "spiral_arms": spiral_trajectory,
    }
    make = makers.get(table.pattern, lambda shape: sampling_mask(table.pattern, shape))
    with about("sampling"):
        keys = {key: value for key, value in table if value is not None and key != "pattern"}
        return make(shape, **checked_keywords(make, keys, ["shape"]))


def _random(shape: Shape, fraction: float, axes: Sequence[int] = (0,), centre: int = 16, seed: int = 0) -> Tensor:
    """Lines drawn with a density that falls away from a fully sampled centre."""
    offsets, central = _offsets(shape, axes, centre)
    count = round(fraction * central.size)
    if count < max(central.sum(), 1):
        raise ValueError(f"fraction = {fraction} leaves {count} lines, too few for centre = {centre}.")
    radius = np.sqrt(sum((2 * offset / n) ** 2 for offset, n in zip(offsets, shape, strict=True)))
    density = (1 - radius / math.sqrt(len(axes))) ** 2 + 0.02
    # The smallest exponential waiting times are a weighted draw without replacement.
    waits = np.where(central, -1, np.random.default_rng(seed).exponential(size=central.shape) / density)
    return torch.from_numpy(waits <= np.sort(waits, None)[count - 1]).expand(shape).contiguous()


def _regular(shape: Shape, step: int, axes: Sequence[int] = (0,), centre: int = 24) -> Tensor:
    """Every `step`-th line, and a fully sampled centre."""
    offsets, central = _offsets(shape, axes, centre)
    return torch.from_numpy((offsets % step == 0).all(0) | central).expand(shape).contiguous()


def _offsets(shape: Shape, axes: Sequence[int], centre: int) -> tuple[np.ndarray, np.ndarray]:
    """Each line's offsets from the centre of k-space along `axes`, and whether it is in the central box."""
    if not axes or not set(axes) <= set(range(len(shape))):
        raise ValueError(f"axes must lie between 0 and {len(shape) - 1}, not {list(axes)}.")
    ranges = [np.arange(n) - n // 2 if axis in axes else np.zeros(1, int) for axis, n in enumerate(shape)]
    offsets = np.stack(np.meshgrid(*ranges, indexing="ij"))
    return offsets, np.logical_and.reduce((-centre <= 2 * offsets) & (2 * offsets < centre))
