"""A sparse matrix in the form that torch multiplies fastest."""

import ctypes
import functools
import warnings
from collections.abc import Callable
from typing import Any

import numpy as np
import torch
from torch import Tensor
from torch.nn import functional

from jointrecon_torch.compiler import function_of
from jointrecon_torch.operators.holder import Constant

_WIDE = 12
"""From this many columns on, the same sum is up to four times quicker on a CPU as an embedding bag."""

_NARROW = (2, 4, 8, 16)
"""The numbers of columns that sparse.cpp takes: those of a slice's mirror images, and of a few complex coils."""


class SparseMatrix(Constant):
    """A real or complex CSR matrix, with int32 indices wherever they fit.

    The three arrays are ordinary buffers, since sparse tensors can be neither copied nor shared with the
    workers of a `DataLoader`.
    """

    offsets: Tensor
    columns: Tensor
    values: Tensor

    def __init__(self, matrix: Any) -> None:
        """Copy a SciPy CSR matrix, or anything with its `data`, `indices`, `indptr` and `shape`."""
        super().__init__()
        self.size = (int(matrix.shape[0]), int(matrix.shape[1]))
        index = np.int32 if max(len(matrix.data), *self.size) < 2**31 else np.int64
        arrays = {
            "offsets": matrix.indptr.astype(index),
            "columns": matrix.indices.astype(index),
            "values": matrix.data.copy(),
        }
        for name, array in arrays.items():
            self.register_buffer(name, torch.from_numpy(array), persistent=False)

    def forward(self, dense: Tensor) -> Tensor:
        """The product with `(columns, k)`, as `(rows, k)`."""
        return self._in_parts(self._product, dense)

    def transposed(self) -> Callable[[Tensor], Tensor]:
        """The product with the transpose, which is stored only once it is needed."""

        @functools.cache
        @torch.inference_mode(False)
        def stored() -> "SparseMatrix":
            from scipy import sparse

            arrays = (array.cpu().numpy() for array in (self.values, self.columns, self.offsets))
            return SparseMatrix(sparse.csr_array(tuple(arrays), self.size).T.tocsr()).to(self.values.device)

        def product(dense: Tensor) -> Tensor:
            if not _is_single(dense) or dense.shape[1] not in (1, *_NARROW):
                return stored()._product(dense)
            alone = dense.shape[1] <= 2 or torch.get_num_threads() == 1
            if alone and (result := self._compiled(dense, transposed=True)) is not None:
                return result
            return stored()._in_order(dense)

        return functools.partial(self._in_parts, product)

    def _in_parts(self, product: Callable[[Tensor], Tensor], dense: Tensor) -> Tensor:
        """A real matrix takes real and imaginary parts as columns of their own."""
        if dense.is_complex() and not self.values.is_complex():
            pairs = torch.view_as_real(dense.resolve_conj().contiguous()).flatten(1)
            return torch.view_as_complex(self._in_parts(product, pairs).unflatten(1, (-1, 2)))
        return product(dense.to(self.values.dtype).resolve_conj().contiguous())

    def _product(self, dense: Tensor) -> Tensor:
        if _is_single(dense) and (dense.shape[1] >= _WIDE or dense.shape[1] in _NARROW):
            return self._in_order(dense)
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", "Sparse CSR tensor support is in beta")
            arrays = (self.offsets, self.columns, self.values)
            matrix = torch.sparse_csr_tensor(*arrays, self.size, device=dense.device, check_invariants=False)
        # A product with a vector is several times quicker than one with a single column.
        return (matrix @ dense[:, 0])[:, None] if dense.shape[1] == 1 else matrix @ dense

    def _in_order(self, dense: Tensor) -> Tensor:
        """Sums each row from its first entry to its last, with or without a compiler."""
        if dense.shape[1] in _NARROW and (result := self._compiled(dense, transposed=False)) is not None:
            return result
        options: Any = {"mode": "sum", "per_sample_weights": self.values, "include_last_offset": True}
        return functional.embedding_bag(self.columns, dense, self.offsets, **options)

    def _compiled(self, dense: Tensor, transposed: bool) -> Tensor | None:
        arrays, (made, taken) = (self.offsets, self.columns, self.values, dense), self.size[:: -1 if transposed else 1]
        fits = self.columns.dtype == torch.int32 and len(dense) == taken and all(array.is_cpu for array in arrays)
        multiply = fits and function_of("multiply", ("operators/lanes.cpp", "operators/sparse.cpp"), *arrays)
        if not multiply:
            return None
        result = (dense.new_zeros if transposed else dense.new_empty)(made, dense.shape[1])
        addresses = (ctypes.c_void_p(array.data_ptr()) for array in (*arrays, result))
        multiply(*addresses, self.size[0], dense.shape[1], transposed, torch.get_num_threads())
        return result


def _is_single(dense: Tensor) -> bool:
    return dense.is_cpu and dense.dtype == torch.float32
