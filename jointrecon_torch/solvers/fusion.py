"""Runs a tensor function as fused loops through `torch.compile`, or as it is where that cannot be done."""

import functools
import logging
import warnings
from collections.abc import Callable
from typing import Any, TypeVar, cast

import torch

Function = TypeVar("Function", bound=Callable[..., Any])

_COMPILE_COST = 1.2e8
"""Compiling takes about as long as this many pixel updates without it."""

_CALL_COST = 1e4
"""The overhead of one uncompiled step, in pixel updates."""

_log = logging.getLogger(__name__)
_compiler_works = True


def pays_off(pixels: int, steps: int) -> bool:
    """Whether `steps` steps on `pixels` pixels would take longer uncompiled than the compiler does."""
    return steps * (pixels + _CALL_COST) > _COMPILE_COST


@functools.cache
def fused(function: Function) -> Function:
    """`function`, compiled for each shape at its first call."""
    compiled = None

    def call(*arguments: Any) -> Any:
        nonlocal compiled
        global _compiler_works
        if _compiler_works:
            compiled = compiled or _compile(function)
            try:
                return compiled(*arguments)
            except torch._dynamo.exc.TorchDynamoException as error:
                _compiler_works = False
                reason = str(getattr(error, "inner_exception", error)).strip().partition("\n")[0]
                _log.warning(
                    "torch.compile is not available, so the solver runs unfused: same result, several times "
                    "slower. Install a C++ compiler such as g++ to speed it up. (%s)",
                    reason,
                )
        return function(*arguments)

    return cast(Function, call)


def _compile(function: Callable[..., Any]) -> Callable[..., Any]:
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", DeprecationWarning)
        return torch.compile(function, fullgraph=True, dynamic=False, recompile_limit=256)
