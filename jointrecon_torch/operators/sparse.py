"""A sparse matrix in the form that torch multiplies fastest."""

import ctypes
import functools
import warnings
from importlib import resources
from typing import Any

import numpy as np
import torch
from torch import Tensor
from torch.nn import functional

from jointrecon_torch.compiler import give_up, library_of, may_compile
from jointrecon_torch.operators.holder import Constant
from jointrecon_torch.tracking import is_tracked

_WIDE = 16
"""From this many columns on, the same sum is up to four times quicker on a CPU as an embedding bag."""

_NARROW = (2, 4, 8, 16)
"""The numbers of columns that sparse.cpp takes: those of a slice's mirror images, and of a few complex coils."""


class SparseMatrix(Constant):
    """A real or complex CSR matrix, with int32 indices wherever they fit.

    The three arrays are ordinary buffers, since sparse tensors can be neither copied nor shared with the
    workers of a `DataLoader`. For the adjoint, store the transpose as a second matrix.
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
        if dense.is_complex() and not self.values.is_complex():
            pairs = torch.view_as_real(dense.resolve_conj().contiguous()).flatten(1)
            return torch.view_as_complex(self(pairs).unflatten(1, (-1, 2)))
        dense = dense.to(self.values.dtype).resolve_conj().contiguous()
        single, width = dense.is_cpu and dense.dtype == torch.float32, dense.shape[1]
        if single and width in _NARROW and (product := self._compiled_product(dense)) is not None:
            return product
        if single and (width >= _WIDE or width in _NARROW):
            return functional.embedding_bag(
                self.columns,
                dense,
                self.offsets,
                mode="sum",
                per_sample_weights=self.values,
                include_last_offset=True,
            )
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", "Sparse CSR tensor support is in beta")
            matrix = torch.sparse_csr_tensor(
                self.offsets,
                self.columns,
                self.values,
                self.size,
                device=dense.device,
                check_invariants=False,
            )
        # A product with a vector is several times quicker than one with a single column.
        return (matrix @ dense[:, 0])[:, None] if width == 1 else matrix @ dense

    def _compiled_product(self, dense: Tensor) -> Tensor | None:
        arrays = (self.offsets, self.columns, self.values, dense)
        fits = self.columns.dtype == torch.int32 and len(dense) == self.size[1] and all(a.is_cpu for a in arrays)
        if not fits or is_tracked(dense) or is_tracked(self.values) or not may_compile(*arrays):
            return None
        try:
            multiply = _kernel()
        except Exception as error:
            give_up("cpu", error)
            return None
        result = dense.new_empty(self.size[0], dense.shape[1])
        multiply(*(array.data_ptr() for array in (*arrays, result)), *result.shape, torch.get_num_threads())
        return result


@functools.cache
def _kernel() -> Any:
    multiply = library_of(resources.files(__package__).joinpath("sparse.cpp").read_text("utf-8")).multiply
    multiply.argtypes, multiply.restype = [ctypes.c_void_p] * 5 + [ctypes.c_int] * 3, None
    return multiply
