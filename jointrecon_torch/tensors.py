"""Conversions and checks that every layer applies to the arrays it is given."""

from collections.abc import Sequence
from numbers import Integral
from typing import Any

import numpy as np
import torch
from torch import Tensor

Shape = tuple[int, ...]

MEDIAN_OF_ABSOLUTE_NORMAL = 0.6745
"""Turns the median of absolute values into a robust standard deviation."""


def to_tensor(value: Any, name: str) -> Tensor:
    """Return a tensor as it is, and copy any other array of numbers into one on the CPU."""
    if isinstance(value, Tensor):
        return value
    array = np.asarray(value)
    if array.dtype.kind not in "biufc":
        raise TypeError(f"{name} must be a tensor or an array of numbers, not {type(value).__name__}.")
    # torch takes neither foreign byte orders nor negative strides, and barely supports unsigned integers.
    dtype = np.dtype(np.int64) if array.dtype.kind == "u" else array.dtype.newbyteorder("=")
    return torch.from_numpy(np.array(array, dtype=dtype, order="C"))


def with_precision(tensor: Tensor, precision: torch.dtype) -> Tensor:
    """Cast to float32 or float64, or to its complex counterpart if the tensor is complex."""
    return tensor.to(precision.to_complex() if tensor.is_complex() else precision)


def precision_of(tensor: Tensor) -> torch.dtype | None:
    """The real dtype of a floating-point or complex tensor; None for integers and booleans."""
    return tensor.dtype.to_real() if tensor.is_floating_point() or tensor.is_complex() else None


def squared_magnitude(tensor: Tensor) -> Tensor:
    """|x|² for real or complex x, differentiable at 0."""
    return tensor.real.square() + tensor.imag.square() if tensor.is_complex() else tensor.square()


def safe_sqrt(tensor: Tensor) -> Tensor:
    """√max(x, 0), with derivative 0 rather than infinity at 0."""
    positive = tensor > 0
    return torch.where(positive, tensor, 1).sqrt() * positive


def safe_divide(numerator: Tensor | float, denominator: Tensor) -> Tensor:
    """a / b where b > 0 and 0 elsewhere, with finite derivatives."""
    positive = denominator > 0
    return numerator / torch.where(positive, denominator, 1) * positive


def typical_level(image: Tensor) -> Tensor:
    """Σ |u|² / Σ |u|: the level at which most of an image's mass lies, however much air is around it."""
    peak = image.abs().max()
    relative = safe_divide(image.abs(), peak)
    return peak * safe_divide(relative.square().sum(), relative.sum())


def last_axes(count: int) -> tuple[int, ...]:
    """The last `count` axes, as negative indices."""
    return tuple(range(-count, 0))


def check_finite(tensor: Tensor, name: str) -> None:
    """Refuse NaN and infinity."""
    if bad := int((~torch.isfinite(tensor.detach())).sum()):
        raise ValueError(f"{name}: {bad} of the values are NaN or infinite. Replace or mask them first.")


def image_shape(shape: int | Sequence[int]) -> Shape:
    """Check the shape of an image: one to three positive whole numbers."""
    sizes = tuple(shape) if isinstance(shape, Sequence | np.ndarray) else (shape,)
    if not 1 <= len(sizes) <= 3 or not all(isinstance(n, Integral) and int(n) > 0 for n in sizes):
        raise ValueError(f"An image's shape is one to three positive whole numbers, not {shape}.")
    return tuple(int(n) for n in sizes)


def per_axis(value: float | Sequence[float], ndim: int, name: str, *, zero: bool = False) -> tuple[float, ...]:
    """One positive length for each axis, from one number or `ndim` of them. `zero` also admits 0."""
    values = np.asarray(value, dtype=float)
    if values.shape not in ((), (ndim,)):
        raise ValueError(f"{name} must be one number or {ndim}, one for each axis, not {value}.")
    if not (np.isfinite(values) & ((values >= 0) if zero else (values > 0))).all():
        raise ValueError(f"{name} must be finite and {'at least' if zero else 'above'} 0, not {value}.")
    return tuple(np.broadcast_to(values, ndim).tolist())


def check_constant(tensor: Tensor, name: str) -> None:
    """Check a tensor that defines an operator: it is finite, and expects no gradient, since it would get none."""
    if tensor.requires_grad:
        raise ValueError(f"{name} requires a gradient, but operators give one only to their input. Detach it.")
    check_finite(tensor, name)


def check_nonnegative(tensor: Tensor, name: str) -> None:
    """Refuse anything but finite real values ≥ 0."""
    check_finite(tensor, name)
    if tensor.is_complex() or (tensor < 0).any():
        raise ValueError(f"{name} must be real and not negative. Check the file, or clip it at 0.")


def check_broadcasts(tensor: Tensor, shape: Sequence[int], name: str) -> None:
    """Refuse a tensor that does not broadcast to `shape`."""
    pairs = zip(reversed(tensor.shape), reversed(shape), strict=False)
    if tensor.ndim > len(shape) or any(size not in (1, wanted) for size, wanted in pairs):
        raise ValueError(
            f"{name} has the shape {tuple(tensor.shape)}, but must be one number or broadcast to {tuple(shape)}."
        )


def check_count(count: Any, name: str) -> None:
    """Refuse anything but a whole number from 1 up."""
    if not isinstance(count, Integral) or isinstance(count, bool) or int(count) < 1:
        raise ValueError(f"{name} must be a whole number from 1 up, not {count!r}.")


def check_choice(value: Any, choices: Sequence[str], name: str) -> None:
    """Refuse anything but one of `choices`."""
    if value not in choices:
        raise ValueError(f"{name} must be one of {', '.join(map(repr, choices))}, not {value!r}.")
