"""The convex priors, each a sum over the pixels of a function φ of some differences D x, on a flat grid."""

from dataclasses import dataclass

import torch
from torch import Tensor

from jointrecon_torch._core.tensors import total
from jointrecon_torch._kernels.flat import Field, FlatGrid, dot, project


@dataclass(frozen=True)
class TotalVariation:
    """Σ |∇x|, with one length over all axes and channels. The other priors say how they differ from it."""

    def differences(self, grid: FlatGrid, padded: Tensor) -> Field:
        """D x, without a margin."""
        return grid.gradient(padded)

    def divergence(self, grid: FlatGrid, dual: Field) -> Tensor:
        """−Dᵀ p, for a padded p."""
        return grid.divergence(dual)

    def load(self, grid: FlatGrid) -> Tensor | float:
        """A diagonal bound on DᵀD / 2."""
        return 2 * sum(weight**2 for weight in grid.axis_weights)

    def reach(self, scale: Tensor) -> Tensor:
        """How far x travels while the dual travels 1, for an image of the contrast `scale`."""
        return 4 * scale

    def prox(self, dual: Field, sigma: Tensor) -> Field:
        """The prox of σ φ*."""
        return project(dual)

    def value(self, slope: Field, dual: Field) -> Tensor:
        """φ(D x) + φ*(p), pixel by pixel."""
        return dot(slope, slope).sqrt()


@dataclass(frozen=True)
class NuclearVariation(TotalVariation):
    """The sum of the singular values of each pixel's Jacobian, whose rows are the channels' gradients."""

    def prox(self, dual: Field, sigma: Tensor) -> Field:
        """Cap the singular values at 1."""
        if len(dual) == 1 or dual[0].shape[1] == 1:
            return project(dual)
        if len(dual) == 2:
            return _capped_pair(*dual)
        if dual[0].shape[1] == 2:
            return _transposed(_capped_pair(*_transposed(dual)))
        left, values, right = torch.linalg.svd(_jacobians(dual), full_matrices=False)
        return (left * values.clamp(max=1).unsqueeze(-2) @ right).transpose(1, 2).unbind(-1)

    def value(self, slope: Field, dual: Field) -> Tensor:
        if len(slope) != 2:
            return torch.linalg.svdvals(_jacobians(slope)).sum(-1).unsqueeze(1)
        aa, bb, ab = _products(*slope)
        return (aa + bb + 2 * (aa * bb - ab * ab).clamp(min=0).sqrt()).sqrt()


def _jacobians(field: Field) -> Tensor:
    return torch.stack(field, -1).transpose(1, 2)


def _transposed(field: Field) -> Field:
    """With the channels in place of the axes, and the axes in place of the channels."""
    return tuple(torch.cat([part[:, k : k + 1] for part in field], 1) for k in range(field[0].shape[1]))


def _products(a: Tensor, b: Tensor) -> tuple[Tensor, Tensor, Tensor]:
    return dot((a,), (a,)), dot((b,), (b,)), dot((a,), (b,))


def _capped_pair(a: Tensor, b: Tensor) -> Field:
    """The matrix P = [a b] times g(PᵀP), for g(λ) = min(1, λ^−½). On two eigenvalues, g is a line."""
    aa, bb, ab = _products(a, b)
    mean, half = (aa + bb) / 2, (aa - bb) / 2
    radius = (half * half + ab * ab).sqrt()
    high, low = ((mean + sign * radius).clamp(min=1).rsqrt() for sign in (1, -1))
    middle, slope = (high + low) / 2, (high - low) / (2 * radius).clamp(min=1e-12)
    return middle * a + slope * (half * a + ab * b), middle * b + slope * (ab * a - half * b)


@dataclass(frozen=True)
class DirectionalVariation(TotalVariation):
    """Σ |(I − ξ ξᵀ) ∇x|, for a padded field of `normals` ξ no longer than 1."""

    normals: Field

    def differences(self, grid: FlatGrid, padded: Tensor) -> Field:
        return _across(grid.gradient(padded), tuple(map(grid.inside, self.normals)))

    def divergence(self, grid: FlatGrid, dual: Field) -> Tensor:
        return grid.divergence(_across(dual, self.normals))


def _across(field: Field, normals: Field) -> Field:
    along = total([part * normal for part, normal in zip(field, normals, strict=True)])
    return tuple(part - along * normal for part, normal in zip(field, normals, strict=True))


@dataclass(frozen=True)
class Neighbourhood(TotalVariation):
    """Σ w |xⱼ − xᵢ|, or Σ w |xⱼ − xᵢ|² / 2, with a padded map of `weights` w for each flat offset j − i."""

    offsets: tuple[int, ...]
    weights: Field
    quadratic: bool

    def differences(self, grid: FlatGrid, padded: Tensor) -> Field:
        """Without w, which goes into the divergence instead. The dual then lives in the unit ball."""
        return tuple(grid.inside(padded, offset) - grid.inside(padded) for offset in self.offsets)

    def divergence(self, grid: FlatGrid, dual: Field) -> Tensor:
        fluxes = [w * p for w, p in zip(self.weights, dual, strict=True)]
        return total([grid.inside(f) - grid.inside(f, -k) for f, k in zip(fluxes, self.offsets, strict=True)])

    def load(self, grid: FlatGrid) -> Tensor:
        rows = zip(self.weights, self.offsets, strict=True)
        return total([grid.inside(w) + grid.inside(w, -offset) for w, offset in rows])

    def reach(self, scale: Tensor) -> Tensor:
        return torch.full_like(scale, 10) if self.quadratic else super().reach(scale)

    def prox(self, dual: Field, sigma: Tensor) -> Field:
        return tuple(p / (1 + sigma) if self.quadratic else project((p,))[0] for p in dual)

    def value(self, slope: Field, dual: Field) -> Tensor:
        margin = (self.weights[0].shape[-1] - slope[0].shape[-1]) // 2
        terms = [
            dot((d, p), (d, p)) / 2 if self.quadratic else dot((d,), (d,)).sqrt()
            for d, p in zip(slope, dual, strict=True)
        ]
        return total([w[..., margin:-margin] * term for w, term in zip(self.weights, terms, strict=True)])
