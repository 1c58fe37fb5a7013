"""The structural similarity index of Wang et al. (2004), differentiable."""

import math

import torch
from torch import Tensor

from jointrecon_torch._core.tensors import image_shape, last_axes, to_tensor

_SIGMA, _RADIUS = 1.5, 5
_WINDOW = [math.exp(-0.5 * (offset / _SIGMA) ** 2) for offset in range(-_RADIUS, _RADIUS + 1)]


def ssim(
    image: Tensor, truth: Tensor, data_range: float, mask: Tensor | None = None, *, ndim: int | None = None
) -> Tensor:
    """The mean SSIM of `image` against `truth`, whose values span `data_range`.

    It equals scikit-image's `structural_similarity` with `gaussian_weights=True` and
    `use_sample_covariance=False`, which leaves out a border of 5 pixels. With `mask` it is the mean of the
    full map over the mask. Complex images are scored by their magnitude.

    The last `ndim` axes are the image's: by default as many as the mask has, or else the truth. Leading
    axes are a batch, broadcast against each other, and the result has one value for each member.

    Example:
        >>> truth = torch.rand(16, 16)
        >>> jr.ssim(truth.expand(2, 16, 16), truth, data_range=1.0, ndim=2)
        tensor([1., 1.])
    """
    x = _real(to_tensor(image, "image"))
    y = _real(to_tensor(truth, "truth")).to(x.device)
    region = None if mask is None else to_tensor(mask, "mask").to(x.device) != 0
    if ndim is None:
        ndim = (y if region is None else region).ndim
    if not 1 <= ndim <= min(3, x.ndim):
        raise ValueError(
            f"SSIM scores 1 to 3 of the last axes of the image, {tuple(x.shape)}, not {ndim}. "
            "For a batch, give the image's own number of axes as ndim."
        )
    shape, axes = image_shape(x.shape[-ndim:]), last_axes(ndim)
    for name, other in (("truth", y), ("mask", region)):
        if other is not None and not _matches(other.shape, x.shape, ndim):
            raise ValueError(f"The image has the shape {tuple(x.shape)}, but the {name} {tuple(other.shape)}.")
    if not 0 < data_range < math.inf:
        raise ValueError(f"data_range must be finite and above 0, not {data_range}.")
    if region is None and min(shape) <= 2 * _RADIUS:
        raise ValueError(f"SSIM without a mask needs 11 pixels along each axis, not {shape}. Give a mask.")
    if region is not None and not region.flatten(-ndim).any(-1).all():
        raise ValueError("The mask is empty, so there is nothing to score.")

    x, y = torch.broadcast_tensors(x / data_range, y / data_range)
    # Moments of the sum and the difference give the same index from four filtered images instead of five.
    moments = torch.stack([x + y, x - y])
    moments = torch.cat([moments, moments.square()])
    for axis in axes:
        moments = _smooth(moments if region is None else _reflect(moments, axis), axis)
    squared_means = moments[:2].square()
    index = _similarity(squared_means, 0.01) * _similarity(moments[2:] - squared_means, 0.03)
    return index.mean(axes) if region is None else (index * region).sum(axes) / region.sum(axes)


def _real(tensor: Tensor) -> Tensor:
    tensor = tensor.abs() if tensor.is_complex() else tensor
    return tensor.to(torch.promote_types(tensor.dtype, torch.float32))


def _matches(first: torch.Size, second: torch.Size, ndim: int) -> bool:
    batches = zip(first[-ndim - 1 :: -1], second[-ndim - 1 :: -1], strict=False)
    return first[-ndim:] == second[-ndim:] and all(a == b or 1 in (a, b) for a, b in batches)


def _similarity(pair: Tensor, k: float) -> Tensor:
    """(2ab + k²) / (a² + b² + k²), from the pair (a + b)², (a − b)²."""
    return (pair[0] - pair[1] + 2 * k**2) / (pair[0] + pair[1] + 2 * k**2)


def _reflect(tensor: Tensor, axis: int) -> Tensor:
    """Pad as SciPy's "reflect" does. Torch's mode of that name does not repeat the edge pixel."""
    size = tensor.shape[axis]
    index = torch.arange(-_RADIUS, size + _RADIUS, device=tensor.device) % (2 * size)
    return tensor.index_select(axis, torch.minimum(index, 2 * size - 1 - index))


def _smooth(tensor: Tensor, axis: int) -> Tensor:
    """The Gaussian window's mean along one axis, wherever the window fits."""
    size = tensor.shape[axis] - 2 * _RADIUS
    total = tensor.narrow(axis, 0, size) * _WINDOW[0]
    for start in range(1, len(_WINDOW)):
        total.add_(tensor.narrow(axis, start, size), alpha=_WINDOW[start])
    return total / sum(_WINDOW)
