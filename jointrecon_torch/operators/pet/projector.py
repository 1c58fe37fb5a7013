"""The PET projector."""

import inspect
import math
from collections.abc import Sequence
from dataclasses import replace
from types import SimpleNamespace

import numpy as np
import torch
from torch import Tensor

from jointrecon_torch.cache import cached_arrays, digest
from jointrecon_torch.operators.base import LinearOperator, Map, Subset, one_by_one
from jointrecon_torch.operators.blur import GaussianBlur
from jointrecon_torch.operators.pet import system_matrix
from jointrecon_torch.operators.pet.cylinder import CylindricalScanner
from jointrecon_torch.operators.pet.oblique import ObliqueIntegrals
from jointrecon_torch.operators.pet.scanners import Scanner, SomeViews
from jointrecon_torch.operators.sparse import SparseMatrix
from jointrecon_torch.tensors import (
    check_broadcasts,
    check_constant,
    check_nonnegative,
    image_shape,
    per_axis,
    to_tensor,
)

_CACHED_FROM = 2**23
"""Lines times pixels across. Smaller matrices take no longer to build than to look up."""

_PLANES_AT_ONCE = 8
"""Planes that share one pass over the matrix. More would no longer fit in the cache."""

_SUBSET_BINS, _SUBSET_VIEWS = 10**6, 12
"""The least in a default subset. Smaller ones cost less than the regulariser, or see too few directions."""

_LEAST_TISSUE, _MAX_ATTENUATION = 0.004, 0.05
"""In 1/mm, between air and fat, and five times water's. A map whose tissue is mostly above that is in other units."""


class PETProjector(LinearOperator):
    """Expected true counts: `factors` · attenuation · line integrals (in mm) of the blurred image.

    With one ring, a 2D image gives `(views, bins)`, and a volume `(planes, rows, columns)` is a stack of direct planes.
    A `CylindricalScanner` takes a volume of any planes to its `data_shape`. The grid's centre is the scanner's.

    Args:
        scanner: A `RingScanner`, `ParallelScanner` or `CylindricalScanner`. Lines that end in a gap give 0.
        shape: The image's shape.
        voxel_size: In mm, one number or one an axis.
        fwhm: The resolution in mm, as a Gaussian blur of the image; one number or one an axis.
        factors: Multiply the sinogram: normalisation, calibration, scan time, known attenuation factors.
        attenuation: A μ-map in 1/mm on the image's grid. Water is 0.0096.
    """

    nonnegative_entries = True
    mirrored: Tensor
    unmirrored: Tensor
    entries: Tensor
    factors: Tensor

    def __init__(
        self,
        scanner: Scanner | CylindricalScanner,
        shape: Sequence[int],
        voxel_size: float | Sequence[float] = 1.0,
        fwhm: float | Sequence[float] = 0.0,
        factors: Tensor | np.ndarray | float | None = None,
        attenuation: Tensor | np.ndarray | None = None,
    ) -> None:
        shape = image_shape(shape)
        if len(shape) == 1:
            raise ValueError(f"A PET image is (rows, columns) or (planes, rows, columns), not {shape}.")
        if isinstance(scanner, CylindricalScanner) and len(shape) != 3:
            raise ValueError(f"A CylindricalScanner sees volumes (planes, rows, columns), not the shape {shape}.")
        super().__init__(shape, getattr(scanner, "data_shape", (*shape[:-2], scanner.views, scanner.bins)))
        self.scanner, self.voxel_size = scanner, per_axis(voxel_size, len(shape), "voxel_size")
        self.blur = GaussianBlur(shape, fwhm, voxel_size)
        given = to_tensor(1.0 if factors is None else factors, "factors")
        check_constant(given, "factors")
        check_nonnegative(given, "factors")
        check_broadcasts(given, self.data_shape, "factors")
        mu = None if attenuation is None else _checked_attenuation(attenuation, shape)

        if isinstance(scanner, CylindricalScanner):
            self.oblique, self.views = ObliqueIntegrals(scanner, shape, self.voxel_size), range(scanner.views)
            self.default_subsets = max(
                min(math.prod(self.data_shape) // _SUBSET_BINS, scanner.views // _SUBSET_VIEWS), 1
            )
        else:
            self._load_matrix(scanner)
        total = given.cpu().float() * torch.from_numpy(scanner.detected())
        if mu is not None:
            total = total * self._survival(mu.cpu().float())
        self.register_buffer("factors", total, persistent=False)
        self.to(given.device)

    def _survival(self, mu: Tensor) -> Tensor:
        """exp(−∫μ), for a bin of several lines from their mean integral. It is the same at any time of flight."""
        if not isinstance(scanner := self.scanner, CylindricalScanner):
            return torch.exp(-self._integrate(mu))
        untimed = (
            ObliqueIntegrals(replace(scanner, tof_bins=1), self.shape, self.voxel_size)
            if self.oblique.timed
            else self.oblique
        )
        integrals = untimed.project(mu, self.views)
        for lines in scanner.lines_per_bin():
            integrals /= torch.from_numpy(lines).clamp(min=1)
        return integrals.neg_().exp_()

    def _load_matrix(self, scanner: Scanner) -> None:
        geometry = (scanner, self.shape[-2:], self.voxel_size[-2:])
        if scanner.views * scanner.bins * max(self.shape[-2:]) < _CACHED_FROM:
            arrays = system_matrix.system_matrix(*geometry)
        else:
            key = digest(inspect.getsource(system_matrix), repr(geometry), *scanner.lines())
            arrays = cached_arrays(f"projector-{key}", lambda: system_matrix.system_matrix(*geometry))
        size = (len(arrays["indptr"]) - 1, math.prod(self.shape[-2:]))
        self.matrix, self.transpose = (
            SparseMatrix(SimpleNamespace(shape=shape, **{n: arrays[prefix + n] for n in ("data", "indices", "indptr")}))
            for prefix, shape in (("", size), ("transpose_", size[::-1]))
        )
        for name in ("mirrored", "unmirrored", "entries"):
            self.register_buffer(name, torch.from_numpy(arrays[name]).flatten(), persistent=False)

    def _integrate(self, image: Tensor) -> Tensor:
        if isinstance(self.scanner, CylindricalScanner):
            return one_by_one(lambda case: self.oblique.project(case, self.views), image, self.shape, self.data_shape)

        def product(planes: Tensor) -> Tensor:
            mirrored = planes.index_select(0, self.mirrored).view(len(planes), -1)
            return self.matrix(mirrored).view(-1, *planes.shape[1:]).index_select(0, self.entries)

        return _in_chunks(product, image, self.data_shape[-2:])

    def _smear(self, sinogram: Tensor) -> Tensor:
        if isinstance(self.scanner, CylindricalScanner):
            return one_by_one(lambda y: self.oblique.back_project(y, self.views), sinogram, self.data_shape, self.shape)
        lines, pixels = self.matrix.size
        copies = len(self.mirrored) // pixels

        def product(planes: Tensor) -> Tensor:
            count = planes.shape[1:]
            spread = planes.new_zeros(lines * copies, *count).index_add_(0, self.entries, planes)
            mirrored = self.transpose(spread.view(lines, -1)).view(-1, *count)
            return mirrored.index_select(0, self.unmirrored).view(copies, pixels, *count).sum(0)

        return _in_chunks(product, sinogram, self.shape[-2:])

    def _forward(self, x: Tensor) -> Tensor:
        return self._integrate(self.blur._forward(x)).mul_(self.factors)

    def _adjoint(self, y: Tensor) -> Tensor:
        return self.blur._forward(self._smear(self.factors * y))

    def sampled(self) -> Tensor:
        return self.factors > 0

    def subsets(self, count: int) -> list[Subset]:
        """Every `count`-th view."""
        found = []
        for first in range(min(count, self.data_shape[-2])):
            part = self._twin()
            found.append(Subset(part, -2, slice(first, None, count)))
            part.factors = found[-1].of(self.factors)
            part.data_shape = (*self.data_shape[:-2], *part.factors.shape[-2:])
            if isinstance(self.scanner, CylindricalScanner):
                part.views = self.views[first::count]
            else:
                part.scanner = SomeViews(self.scanner, first, count)
                part._load_matrix(part.scanner)
                part.to(self.factors)
        return found


def _in_chunks(product: Map, planes: Tensor, shape: tuple[int, ...]) -> Tensor:
    """Apply `product` to the planes of a volume or batch as columns `(entries, planes)`, or to one as a vector."""
    chunks = planes.flatten(-2).reshape(-1, planes.shape[-2] * planes.shape[-1]).split(_PLANES_AT_ONCE)
    results = [product(chunk[0])[None] if len(chunk) == 1 else product(chunk.T.contiguous()).T for chunk in chunks]
    return torch.cat(results).reshape(*planes.shape[:-2], *shape)


def _checked_attenuation(attenuation: Tensor | np.ndarray, shape: tuple[int, ...]) -> Tensor:
    mu = to_tensor(attenuation, "attenuation")
    if tuple(mu.shape) != shape:
        raise ValueError(f"attenuation has the shape {tuple(mu.shape)}, but the image has {shape}. Resample it.")
    check_constant(mu, "attenuation")
    check_nonnegative(mu, "attenuation")
    tissue = mu[mu > _LEAST_TISSUE]
    if len(tissue) and (typical := float(tissue.median())) > _MAX_ATTENUATION:
        raise ValueError(
            f"attenuation is typically {typical:.3g}, but must be in 1/mm, where water is 0.0096. "
            "Divide a map in 1/cm by 10."
        )
    return mu
