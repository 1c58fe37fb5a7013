"""Checkpointing: keep a function's inputs, and run it again when its gradient is needed."""

from collections.abc import Callable
from contextvars import ContextVar
from typing import Any, TypeVar

import torch
from torch import Tensor

from jointrecon_torch._core.tracking import is_tracked, is_transformed, without_autocast
from jointrecon_torch._core.trees import map_tensors, nodes_in, tensors_in, with_tensors
from jointrecon_torch._kernels.fusion import unfused
from jointrecon_torch.model.channel import Channel

Output = TypeVar("Output")

TAPE_BYTES = 2**29
"""About as much as autograd may store before a solve is checkpointed in blocks: small beside any GPU's memory."""


repeating = ContextVar("repeating", default=False)
"""Whether this is the run of a backward pass, in which whatever has no gradient is of no use."""


def needs_gradient(tree: Any) -> bool:
    """Whether PyTorch is differentiating any tensor of `tree`, or any that its channels' modules hold."""
    return any(is_tracked(node) if isinstance(node, Tensor) else _learns(node) for node in nodes_in(tree))


def _learns(node: Any) -> bool:
    return isinstance(node, Channel) and node.learns


def recompute(function: Callable[..., Output], *arguments: Any) -> Output:
    """`function(*arguments)`, of which autograd stores only the arguments.

    If these hold all tensors that need a gradient, the first run is made without autograd, so it can use the faster
    steps that overwrite their variables. A channel that hides some in its operator gets torch's own checkpointing.
    """
    tensors = tensors_in(arguments)
    if any(map(is_transformed, tensors)):
        return function(*arguments)
    if torch.is_grad_enabled() and any(map(_learns, nodes_in(arguments))):
        from torch.utils.checkpoint import checkpoint

        return checkpoint(function, *arguments, use_reentrant=False, preserve_rng_state=False)
    if not any(map(is_tracked, tensors)):
        with torch.no_grad():
            return function(*arguments)
    blank = _hollow(arguments)
    outline: list[Output] = []

    def run(*tensors: Tensor) -> list[Tensor]:
        output = function(*with_tensors(blank, tensors))
        outline[:] = [_hollow(output)]
        return tensors_in(output)

    results = _Recompute.apply(run, *tensors)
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
    def backward(ctx: Any, *gradients: Tensor | None) -> tuple[Tensor | None, ...]:
        # For a second derivative the rerun stays attached to its inputs. Compiled steps have none.
        wanted, saved, again = ctx.needs_input_grad[1:], ctx.saved_tensors, torch.is_grad_enabled()
        kept = zip(saved, wanted, strict=True)
        inputs = [t.view_as(t) if again else t.detach().requires_grad_(want) for t, want in kept]
        with torch.enable_grad(), without_autocast(saved[0].device), unfused(again):
            token = repeating.set(True)
            try:
                results = ctx.run(*inputs)
            finally:
                repeating.reset(token)
        pairs = [(r, g) for r, g in zip(results, gradients, strict=True) if g is not None and r.requires_grad]
        if not pairs:
            return (None,) * (1 + len(inputs))
        outputs, seeds = zip(*pairs, strict=True)
        with without_autocast(saved[0].device):
            leaves = [t for t, want in zip(inputs, wanted, strict=True) if want]
            found = iter(torch.autograd.grad(outputs, leaves, seeds, allow_unused=True, create_graph=again))
        return None, *(next(found) if want else None for want in wanted)
