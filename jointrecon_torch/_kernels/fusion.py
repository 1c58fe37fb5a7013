"""Repeats a step as fused loops where that is possible, and otherwise as the tensor operations that it is."""

import functools
import warnings
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from contextvars import ContextVar
from typing import Any, TypeVar

import torch
from torch import Tensor

from jointrecon_torch._core.trees import map_tensors, tensors_in, with_tensors
from jointrecon_torch._kernels.compiler import give_up, may_compile
from jointrecon_torch._kernels.flat import FlatGrid
from jointrecon_torch._kernels.kernels import Kernel, kernel_for, outline_of
from jointrecon_torch._kernels.program import Slot
from jointrecon_torch._kernels.symbols import Untraceable

Carried = TypeVar("Carried", bound=tuple[Any, ...])
Step = Callable[..., Carried]

WORTH_A_KERNEL = 2**15
"""Values. With fewer, a step that is not repeated would never make up for the second of compiling it."""

_unfused = ContextVar("unfused", default=False)


@contextmanager
def unfused(active: bool = True) -> Iterator[None]:
    """Within this, no step is compiled."""
    token = _unfused.set(active or _unfused.get())
    try:
        yield
    finally:
        _unfused.reset(token)


def repeat(
    step: Step[Carried], constants: tuple[Any, ...], variables: Carried, count: int, fused: bool | None
) -> Carried:
    """`variables = step(*constants, *variables)`, `count` times. Where autograd is off, `step` must overwrite them.

    The first constant is the `FlatGrid`.
    """
    cpu = variables[0].is_cpu
    if (cpu if fused is None else fused) and not _unfused.get() and may_compile(*tensors_in((variables, constants))):
        return (_by_kernels if cpu else _by_torch)(step, constants, variables, count)
    return _as_it_is(step, constants, variables, count)


def entrywise(formula: Callable[..., Tensor], *arguments: Any) -> Tensor:
    """`formula(*arguments)` in one loop, where no gradient is needed. The first argument has the result's shape."""
    first, tensors = arguments[0], tensors_in(arguments)
    alike = all(t.dtype == first.dtype and (t.shape == first.shape or t.numel() == 1) for t in tensors)
    suits = alike and first.is_cpu and first.numel() >= WORTH_A_KERNEL and not torch.is_grad_enabled()
    if not (suits and may_compile(*tensors)):
        return formula(*arguments)
    row = FlatGrid((first.numel(),), (1,), 16, (1.0,), (), overwrite=True)
    flat, result = map_tensors(lambda t: t.reshape(1, 1, -1), arguments), first.new_empty(1, 1, first.numel())
    return repeat(_stored, (row, formula, flat), (result,), 1, None)[0].view(first.shape)


def _stored(grid: FlatGrid, formula: Callable[..., Tensor], arguments: tuple[Any, ...], old: Tensor) -> tuple[Tensor]:
    return (grid.store(old, formula(*arguments)),)


def _as_it_is(step: Step[Carried], constants: tuple[Any, ...], variables: Carried, count: int) -> Carried:
    for _ in range(count):
        variables = step(*constants, *variables)
    return variables


def _by_kernels(step: Step[Carried], constants: tuple[Any, ...], variables: Carried, count: int) -> Carried:
    arguments, dtype, recorded = (*constants, *variables), variables[0].dtype, torch.is_grad_enabled()
    tensors, carried = tensors_in(arguments), len(tensors_in(variables))
    if variables[0].shape[-1] == 1 or any(t.dtype.itemsize > dtype.itemsize for t in tensors):
        return _as_it_is(step, constants, variables, count)
    try:
        outline = outline_of(arguments)
        kernels = [kernel_for(step, outline, dtype, backwards) for backwards in (False, True)[: 1 + recorded]]
    except Exception as error:
        if not isinstance(error, Untraceable):
            give_up("cpu", error)
        return _as_it_is(step, constants, variables, count)

    # Autograd holds on to this, so it must hold no tensor.
    def plainly(given: Sequence[Tensor], split: int = len(constants)) -> list[Tensor]:
        filled = with_tensors(outline, given, Slot)
        return tensors_in(_as_it_is(step, filled[:split], filled[split:], count))

    tensors = [(t if t.dtype == dtype else t.to(dtype)).contiguous() for t in tensors]
    if recorded:
        return with_tensors(variables, _Repeated.apply(*kernels, plainly, count, carried, *tensors))
    kernels[0].advance(tensors, count)
    return with_tensors(variables, tensors[-carried:])


class _Repeated(torch.autograd.Function):
    """Keeps only its inputs, of which the last are `carried`. The backward pass runs the steps again."""

    @staticmethod
    def forward(ctx: Any, forth: Kernel, back: Kernel, plainly: Any, count: int, carried: int, *tensors: Tensor) -> Any:
        ctx.recipe = forth, back, plainly, count, carried
        ctx.save_for_backward(*tensors)
        variables = [tensor.clone() for tensor in tensors[-carried:]]
        forth.advance([*tensors[:-carried], *variables], count)
        return tuple(variables)

    @staticmethod
    def backward(ctx: Any, *seeds: Tensor) -> tuple[Tensor | None, ...]:
        (forth, back, plainly, count, carried), tensors = ctx.recipe, ctx.saved_tensors
        if not (again := torch.is_grad_enabled()) and may_compile(*seeds):
            constants = tensors[:-carried]
            found = back.pull_back(constants, forth.record(constants, tensors[-carried:], count), seeds)
        else:
            with torch.enable_grad():
                inputs = [t.view_as(t) if t.requires_grad else t.detach().requires_grad_() for t in tensors]
                found = torch.autograd.grad(plainly(inputs), inputs, seeds, allow_unused=True, create_graph=again)
        wanted = zip([None] * 5 + list(found), ctx.needs_input_grad, strict=True)
        return tuple(gradient if needed else None for gradient, needed in wanted)


def _by_torch(step: Step[Carried], constants: tuple[Any, ...], variables: Carried, count: int) -> Carried:
    if torch.is_grad_enabled():
        # The compiler would build another kernel for the first step, whose variables are still constants.
        variables = map_tensors(lambda t: t if t.requires_grad else t.detach().requires_grad_(), variables)
    for done in range(count):
        try:
            variables = _compiled(step)(*constants, *variables)
        except torch.OutOfMemoryError:
            raise
        except Exception as error:
            give_up(variables[0].device.type, getattr(error, "inner_exception", error))
            return _as_it_is(step, constants, variables, count - done)
    return variables


@functools.cache
def _compiled(step: Callable[..., Any]) -> Callable[..., Any]:
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", DeprecationWarning)
        # Each shape and kind of problem is a kernel of its own, and the default limit is 8.
        options: dict[str, Any] = {"fullgraph": True, "dynamic": False, "recompile_limit": 256}
        return torch.compile(step, **options)
