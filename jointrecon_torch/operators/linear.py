"""A constant linear map for autograd: its derivative is itself, and its backward pass is its explicit adjoint."""

import functools
from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor

from jointrecon_torch._core.tracking import is_tracked, without_autocast

Map = Callable[[Tensor], Tensor]


def linear(apply: Map, opposite: Map, x: Tensor) -> Tensor:
    """`apply(x)`, for adjoint maps that take leading batch dimensions. Neither needs to be differentiable."""
    return LinearMap.apply(apply, opposite, x, None) if is_tracked(x) else apply(x)


class LinearMap(torch.autograd.Function):
    """Stores no tensor. `known` may give the value, if that is computed already."""

    @staticmethod
    def forward(apply: Map, opposite: Map, x: Tensor, known: Callable[[], Tensor] | None) -> Tensor:
        with without_autocast(x.device):
            return apply(x) if known is None else known()

    @staticmethod
    def setup_context(ctx: Any, inputs: tuple[Any, ...], output: Tensor) -> None:
        ctx.maps, ctx.real_input = inputs[:2], not inputs[2].is_complex()

    @staticmethod
    def backward(ctx: Any, *gradients: Tensor) -> tuple[None, None, Tensor, None]:
        apply, opposite = ctx.maps
        gradient = LinearMap.apply(opposite, apply, gradients[0], None)
        return None, None, gradient.real if ctx.real_input else gradient, None

    @staticmethod
    def jvp(ctx: Any, *tangents: Tensor) -> Tensor:
        return LinearMap.apply(*ctx.maps, tangents[2], None)

    @staticmethod
    def vmap(info: Any, in_dims: tuple[Any, ...], apply: Map, opposite: Map, x: Tensor, _: None) -> tuple[Tensor, int]:
        return LinearMap.apply(apply, opposite, x.movedim(in_dims[2], 0), None), 0


def one_by_one(apply: Map, given: Tensor, shape: tuple[int, ...], result_shape: tuple[int, ...]) -> Tensor:
    """Extends a map of one real array of `shape` to batches and to complex arrays."""
    if given.is_complex():
        each = functools.partial(one_by_one, apply, shape=shape, result_shape=result_shape)
        return torch.complex(each(given.real), each(given.imag))
    results = [apply(case) for case in given.reshape(-1, *shape)]
    return (results[0] if len(results) == 1 else torch.stack(results)).reshape(
        *given.shape[: -len(shape)], *result_shape
    )
