"""Maps between free numbers, which an optimiser may move anywhere, and parameters within their ranges."""

import math
from typing import Any

import torch
from torch import Tensor

_MARGIN = 0.02
"""The sigmoid is stretched by this much beyond [0, 1], so that it reaches both ends with a slope."""

_END = math.log(1 + 1 / _MARGIN) + 1e-4
"""The free value of a weight of 1. It lies a little outside, so that rounding cannot move it inside."""


def free(name: str, value: Tensor) -> Tensor:
    """The logarithm of `alpha`, or nearly the logit of `own_weight`."""
    if name == "alpha":
        if not ((value > 0) & value.isfinite()).all():
            raise ValueError("alpha must be finite and above 0.")
        return value.log()
    if not ((value >= 0) & (value <= 1)).all():
        raise ValueError("own_weight must lie in [0, 1].")
    logit = ((value + _MARGIN) / (1 + 2 * _MARGIN)).logit()
    return logit.masked_fill(value == 0, -_END).masked_fill(value == 1, _END)


def confined(name: str, value: Tensor) -> Tensor:
    """A free value without the excess that makes no difference to its parameter."""
    limit = 0.9 * math.log(torch.finfo(value.dtype).max) if name == "alpha" else _END
    return _Clamp.apply(value, -limit, limit)


def bounded(name: str, value: Tensor) -> Tensor:
    """The inverse of `free`. Every finite number gives a valid parameter."""
    if name == "alpha":
        return confined(name, value).exp()
    return _Clamp.apply(confined(name, value).sigmoid() * (1 + 2 * _MARGIN) - _MARGIN, 0.0, 1.0)


class _Clamp(torch.autograd.Function):
    """A clamp that outside its range still passes a gradient along which descent leads back in."""

    @staticmethod
    def forward(ctx: Any, value: Tensor, low: float, high: float) -> Tensor:
        clamped = value.clamp(low, high)
        ctx.save_for_backward(value - clamped)
        return clamped

    @staticmethod
    def backward(ctx: Any, *gradients: Tensor) -> tuple[Tensor, None, None]:
        (excess,) = ctx.saved_tensors
        return torch.where(gradients[0] * excess.sign() >= 0, gradients[0], 0), None, None
