"""Images as flat arrays with a margin of zeros, the layout in which finite differences fuse into tight loops.

A neighbour is then a slice at a fixed offset, and no loop has to treat the border apart. Flat tensors are
`(cases, parts, pixels)`, where `parts` is 1 for a real image and 2 for a complex one. A vector field is a
tuple of them, one an axis. Whatever is read at its neighbours is kept *padded*, with the margin at both ends.
"""

import math
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor

from jointrecon_torch._core.tensors import Shape, total
from jointrecon_torch._core.tracking import is_transformed

Field = tuple[Tensor, ...]

_ALIGNMENT = 16
"""The margin is a multiple of this many values: one AVX-512 vector in single precision."""


def dot(first: Field, second: Field) -> Tensor:
    """Each pixel's inner product, over axes and parts."""
    products = total([a * b for a, b in zip(first, second, strict=True)])
    return products if products.shape[1] == 1 else products.sum(1, keepdim=True)


def project(field: Field) -> Field:
    """Each pixel's vector, projected onto the unit ball."""
    shrink = dot(field, field).clamp(min=1).rsqrt()
    return tuple(shrink * part for part in field)


def reject(normal: Field, field: Field) -> Field:
    """(I − ξ ξᵀ) applied to each pixel's vector: what is left of it across the `normal` ξ."""
    along = dot(normal, field)
    return tuple(part - along * xi for part, xi in zip(field, normal, strict=True))


@dataclass(frozen=True)
class FlatGrid:
    """Finite differences on flat tensors, equal to `Gradient`'s.

    With `overwrite`, `store` reuses the memory of the value that it replaces. That halves the working set, and
    is for variables that the solver owns and that need no gradient.
    """

    shape: Shape
    strides: Shape
    margin: int
    axis_weights: tuple[float, ...]
    has_next: Field
    overwrite: bool = False

    @classmethod
    def of(cls, shape: Shape, axis_weights: tuple[float, ...], like: Tensor) -> "FlatGrid":
        """For images of this `shape`, on the device and in the precision of `like`."""
        device, dtype = like.device, like.dtype
        strides = tuple(math.prod(shape[axis + 1 :]) for axis in range(len(shape)))
        index = torch.arange(math.prod(shape), device=device)
        # As numbers, since compiled loops over booleans take twice as long.
        has_next = tuple(
            (index // stride % size < size - 1).to(dtype.to_real()) for stride, size in zip(strides, shape, strict=True)
        )
        return cls(shape, strides, strides[0] + -strides[0] % _ALIGNMENT, axis_weights, has_next)

    def flatten(self, image: Tensor) -> Tensor:
        """`(*batch, *shape)` as a flat tensor."""
        flat = image.reshape(-1, 1, math.prod(self.shape))
        return torch.cat([flat.real, flat.imag], dim=1) if flat.is_complex() else flat

    def unflatten(self, flat: Tensor, batch: Shape) -> Tensor:
        """The inverse of `flatten`."""
        image = torch.complex(flat[:, 0], flat[:, 1]) if flat.shape[1] == 2 else flat
        return image.reshape(*batch, *self.shape)

    def flatten_weight(self, weight: Tensor, batch: Shape, padded: bool = True) -> Tensor:
        """A weight that broadcasts to the images as `(cases, 1, 1)`, or as a flat map if it varies in space."""
        if math.prod(weight.shape[-len(self.shape) :]) == 1:
            return weight.expand(*batch, *[1] * len(self.shape)).reshape(-1, 1, 1).contiguous()
        flat = self.flatten(weight.expand(*batch, *self.shape))
        return self.pad(flat) if padded else flat.contiguous()

    def flatten_field(self, field: Tensor) -> Field:
        """`(*batch, ndim, *shape)` as a padded field. What points across the far edge has no effect and is dropped."""
        parts = field.unbind(-len(self.shape) - 1)
        return tuple(self.pad(self.flatten(part) * mask) for part, mask in zip(parts, self.has_next, strict=True))

    def unflatten_field(self, field: Field, batch: Shape) -> Tensor:
        """The inverse of `flatten_field`."""
        return torch.stack([self.unflatten(self.inside(part), batch) for part in field], dim=len(batch))

    def pad(self, flat: Tensor) -> Tensor:
        """Add the margin."""
        return _pad(flat, self.margin)

    def inside(self, padded: Tensor, offset: int = 0) -> Tensor:
        """The pixels of a padded tensor, or their neighbours `offset` further on. One value a case stays as it is."""
        return padded if padded.shape[-1] == 1 else self._stencil(padded, offset, None)

    def _stencil(self, padded: Tensor, plus: int, minus: int | None) -> Tensor:
        recorded = torch.is_grad_enabled() and padded.requires_grad
        if recorded and (torch.compiler.is_compiling() or not is_transformed(padded)):
            return _Stencil.apply(padded, self.margin, plus, minus)
        return _read(padded, self.margin, plus, minus)

    def store(self, old: Tensor, new: Tensor) -> Tensor:
        """`new`, laid out like the `old` value of the same variable."""
        padded = old.shape[-1] != new.shape[-1]
        if not self.overwrite:
            return self.pad(new) if padded else new
        (self.inside(old) if padded else old).copy_(new)
        return old

    def gradient(self, padded: Tensor) -> Field:
        """∇ of a padded image, without a margin."""
        return tuple(
            _scaled(weight, self._stencil(padded, stride, 0) * mask)
            for stride, weight, mask in zip(self.strides, self.axis_weights, self.has_next, strict=True)
        )

    def divergence(self, field: Field, weight: Tensor | None = None) -> Tensor:
        """div(weight · field) without a margin, for a padded field and a padded map or one weight a case."""
        if weight is not None and weight.shape[-1] == 1:
            return weight * self.divergence(field)

        flux = field if weight is None else [weight * part for part in field]
        axes = zip(flux, self.strides, self.axis_weights, strict=True)
        return total([_scaled(scale, self._stencil(part, 0, -stride)) for part, stride, scale in axes])

    def load(self, weight: Tensor) -> Tensor:
        """A bound on the sum of `weight` over the differences that each pixel is part of, which limits its step."""
        here, axes = self.inside(weight), zip(self.strides, self.axis_weights, strict=True)
        # The maximum treats border pixels as any other, so that a flat map acts as one number does.
        return total([scale**2 * (here + here.maximum(self.inside(weight, -stride))) for stride, scale in axes])


def _scaled(factor: float, tensor: Tensor) -> Tensor:
    return tensor if factor == 1 else factor * tensor


def _pad(flat: Tensor, margin: int) -> Tensor:
    zeros = flat.new_zeros(*flat.shape[:-1], margin)
    return torch.cat([zeros, flat, zeros], dim=-1)


def _read(padded: Tensor, margin: int, plus: int, minus: int | None) -> Tensor:
    """x[i + plus] − x[i + minus], or only the first, for each i inside the margin."""
    end = padded.shape[-1] - margin
    first = padded[..., margin + plus : end + plus]
    return first if minus is None else first - padded[..., margin + minus : end + minus]


class _Stencil(torch.autograd.Function):
    """`_read`, with the mirrored stencil as its adjoint. Autograd's own would test the bounds at every pixel."""

    @staticmethod
    def forward(ctx: Any, padded: Tensor, margin: int, plus: int, minus: int | None) -> Tensor:
        ctx.mirrored = (margin, -plus, None if minus is None else -minus)
        return _read(padded, margin, plus, minus)

    @staticmethod
    def backward(ctx: Any, seed: Tensor) -> tuple[Tensor, None, None, None]:
        return _read(_pad(seed, 2 * ctx.mirrored[0]), *ctx.mirrored), None, None, None
