"""Repeats a step as fused loops, by `torch.compile` or its ahead-of-time form, or as it is without a compiler."""

import functools
import logging
import os
import warnings
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from typing import Any, TypeVar

import torch
from torch import Tensor

from jointrecon_torch.solvers.engine.kernels import kernel_for
from jointrecon_torch.tracking import is_transformed
from jointrecon_torch.trees import map_tensors, tensors_in

Carried = TypeVar("Carried", bound=tuple[Any, ...])

_COMPILE_COST = 5e7
"""Runs from this many pixel updates on are compiled. Uncompiled, they take some seconds."""

_CALL_COST = 4e3
"""The overhead of one uncompiled step, in pixel updates, as timed on a CPU."""

_log = logging.getLogger(__name__)

_unfused = ContextVar("unfused", default=False)

_broken: set[str] = set()
"""The ways of compiling that have failed in this process."""


@contextmanager
def unfused(active: bool = True) -> Iterator[None]:
    """Within this, no step is compiled."""
    token = _unfused.set(active or _unfused.get())
    try:
        yield
    finally:
        _unfused.reset(token)


def pays_off(pixels: int, steps: int) -> bool:
    """Whether `steps` steps on `pixels` pixels are worth compiling."""
    return steps * (pixels + _CALL_COST) > _COMPILE_COST


def repeat(
    step: Callable[..., Carried],
    constants: tuple[Any, ...],
    variables: Carried,
    count: int,
    fused: bool | None,
) -> Carried:
    """`variables = step(*constants, *variables)`, `count` times. Where autograd is off, `step` must overwrite them."""
    if (
        not fused
        or "compile" in _broken
        or "1" in map(os.environ.get, ("TORCHDYNAMO_DISABLE", "TORCH_COMPILE_DISABLE"))
        or _unfused.get()
        or any(map(is_transformed, tensors_in((constants, variables))))  # A kernel would drop the tangents.
    ):
        for _ in range(count):
            variables = step(*constants, *variables)
        return variables

    if torch.is_grad_enabled():
        # The compiler would build another kernel for the first step, whose variables are still constants.
        variables = map_tensors(lambda t: t if t.requires_grad else t.detach().requires_grad_(), variables)
    elif "ahead of time" not in _broken and variables[0].is_cpu:
        constants, variables = map_tensors(Tensor.contiguous, (constants, variables))
        try:
            kernel = kernel_for(step, (*constants, *variables))
        except Exception as error:  # This rests on interfaces that torch may change. The usual way remains.
            _broken.add("ahead of time")
            _log.debug("Cannot compile ahead of time: %s", error)
        else:
            tensors = tensors_in((constants, variables))
            for _ in range(count):
                kernel(tensors)
            return variables

    for done in range(count):
        try:
            variables = _compiled(step)(*constants, *variables)
        except torch._dynamo.exc.TorchDynamoException as error:
            _broken.add("compile")
            _log.warning(
                "torch.compile is not available, so the solver runs unfused: same result, several times "
                "slower. Install a C++ compiler such as g++ to speed it up. (%s)",
                str(getattr(error, "inner_exception", error)).strip().partition("\n")[0],
            )
            return repeat(step, constants, variables, count - done, fused=False)
    return variables


@functools.cache
def _compiled(step: Callable[..., Any]) -> Callable[..., Any]:
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", DeprecationWarning)
        # Each shape and kind of problem is a kernel of its own, and the default limit is 8.
        options: dict[str, Any] = {"fullgraph": True, "dynamic": False, "recompile_limit": 256}
        return torch.compile(step, **options)
