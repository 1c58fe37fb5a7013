"""Checkpointing: keep a function's inputs, and run it again when its gradient is needed."""

from collections.abc import Callable
from typing import Any, TypeVar

import torch
from torch import Tensor

from jointrecon_torch.trees import map_tensors, tensors_in, with_tensors

Output = TypeVar("Output")

TAPE_BYTES = 2**29
"""About as much as autograd may store before a solve is checkpointed in blocks: small beside any GPU's memory."""


def needs_gradient(tree: Any) -> bool:
    """Whether autograd would record an operation on the tensors of `tree`."""
    return torch.is_grad_enabled() and any(tensor.requires_grad for tensor in tensors_in(tree))


def recompute(function: Callable[..., Output], *arguments: Any) -> Output:
    """`function(*arguments)`, of which autograd stores only the arguments.

    Every tensor that needs a gradient has to be in `arguments`. Unlike with `torch.utils.checkpoint`, the
    first run is made without autograd, so it can use the faster steps that overwrite their variables.
    """
    if not needs_gradient(arguments):
        with torch.no_grad():
            return function(*arguments)
    blank = _hollow(arguments)
    outline: list[Output] = []

    def run(*tensors: Tensor) -> list[Tensor]:
        output = function(*with_tensors(blank, tensors))
        outline[:] = [_hollow(output)]
        return tensors_in(output)

    results = _Recompute.apply(run, *tensors_in(arguments))
    return with_tensors(outline[0], results)


def _hollow(tree: Output) -> Output:
    """The same structure, without keeping its tensors alive."""
    return map_tensors(lambda tensor: tensor.new_empty(0), tree)


class _Recompute(torch.autograd.Function):
    @staticmethod
    def forward(ctx: Any, run: Callable[..., list[Tensor]], *tensors: Tensor) -> tuple[Tensor, ...]:
        ctx.run = run
        ctx.save_for_backward(*tensors)
        ctx.set_materialize_grads(False)
        return tuple(result.detach() for result in run(*tensors))

    @staticmethod
    @torch.autograd.function.once_differentiable
    def backward(ctx: Any, *gradients: Tensor | None) -> tuple[Tensor | None, ...]:
        wanted = ctx.needs_input_grad[1:]
        inputs = [t.detach().requires_grad_(want) for t, want in zip(ctx.saved_tensors, wanted, strict=True)]
        with torch.enable_grad():
            results = ctx.run(*inputs)
        pairs = [(r, g) for r, g in zip(results, gradients, strict=True) if g is not None and r.requires_grad]
        if not pairs:
            return (None,) * (1 + len(inputs))
        outputs, seeds = zip(*pairs, strict=True)
        found = iter(torch.autograd.grad(outputs, [t for t in inputs if t.requires_grad], seeds, allow_unused=True))
        return None, *(next(found) if want else None for want in wanted)
