"""The largest eigenvalue of a linear map, which bounds the solver's steps."""

from collections.abc import Callable

import torch
from torch import Tensor

from jointrecon_torch.tensors import Shape, last_axes, safe_divide

_ITERATIONS = 30

_MARGIN = 1.1
"""The estimate approaches from below."""


def probe(shape: Shape, dtype: torch.dtype, device: torch.device) -> Tensor:
    """A random image with a mean, the same at each call, which no operator is likely to be blind to."""
    generator = torch.Generator(device).manual_seed(0)
    return torch.rand(shape, dtype=dtype, device=device, generator=generator) - 0.25


def largest_eigenvalue(apply: Callable[[Tensor], Tensor], start: Tensor) -> Tensor:
    """A close bound for a positive semi-definite map, by Lanczos's method. If it returns a batch, one for each."""
    axes = last_axes(start.ndim)
    vector, previous = start / torch.linalg.vector_norm(start), torch.zeros_like(start)
    value = length = start.real.new_zeros(())
    diagonal, below = [], []
    for _ in range(_ITERATIONS):
        image = apply(vector)
        diagonal.append((vector.conj() * image).real.sum(axes, keepdim=True))
        image = image - diagonal[-1] * vector - length * previous
        # In units of the diagonal, so that squares neither overflow nor vanish.
        length = diagonal[0] * torch.linalg.vector_norm(safe_divide(image, diagonal[0]), dim=axes, keepdim=True)
        below.append(length)
        matrix = torch.stack(diagonal, -1).diag_embed() + torch.stack(below, -1)[..., :-1].diag_embed(-1)
        earlier, value = value, torch.linalg.eigvalsh(matrix)[..., -1]
        if bool(((value - earlier <= 0.01 * value) | (length <= 1e-4 * value)).all()):
            break
        vector, previous = safe_divide(image, length), vector
    return _MARGIN * value
