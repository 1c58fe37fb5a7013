"""MINC 1 (netCDF) and MINC 2 (HDF5), plain or gzipped."""

from io import BytesIO
from typing import Any

import numpy as np

from jointrecon_torch.data.contents import Image, image
from jointrecon_torch.data.refusals import Unsupported
from jointrecon_torch.io.request import Request, check_complete, open_unzipped, stream_length


class _CheckedBytes(BytesIO):
    """netCDF's reader loads whatever its header announces, so each of its reads is checked first."""

    def __init__(self, content: bytes, request: Request) -> None:
        super().__init__(content)
        self.request, self.length = request, len(content)

    def read(self, size: int | None = -1, /) -> bytes:
        if size is not None and size > 0:
            check_complete(self.length, self.tell() + self.request.check_size([size], 1))
        return super().read(size)


def read_minc(request: Request) -> Image:
    from nibabel.minc1 import Minc1File
    from nibabel.minc2 import Minc2File

    with open_unzipped(request.path) as stream:
        length = request.check_size([stream_length(stream, request.max_bytes)], 1)
        content = stream.read(length)
    if content.startswith(b"CDF"):
        from scipy.io import netcdf_file

        with netcdf_file(_CheckedBytes(content, request), mmap=False) as file:
            return _image(request, Minc1File(file))
    import h5py

    with h5py.File(BytesIO(content), "r") as file:
        return _image(request, Minc2File(file))


def _image(request: Request, minc: Any) -> Image:
    shape = minc.get_data_shape()
    request.check_size(shape, 8)  # Scaling gives float64.
    affine = minc.get_affine()
    if len(shape) != 3 or affine.shape != (4, 4):
        raise Unsupported("it is not a volume with three spatial axes. Extract one with mincreshape.")
    return image(np.asarray(minc.get_scaled_data()), affine)
