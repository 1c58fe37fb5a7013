"""NumPy's npy and npz."""

import zipfile
from typing import IO

import numpy as np
from numpy.lib import format as npy_format

from jointrecon_torch.data.contents import Image, dimensions, image
from jointrecon_torch.io.request import Request, check_complete, check_numeric


def read_npy(request: Request) -> Image:
    with request.path.open("rb") as stream:
        return _load(request, stream, request.path.stat().st_size)


def read_npz(request: Request) -> Image:
    with zipfile.ZipFile(request.path) as archive:
        members = {m.filename[:-4]: m for m in archive.infolist() if m.filename.endswith(".npy")}
        variables = {}
        for name, member in members.items():
            with archive.open(member) as stream:
                shape, dtype = _header(stream)
            variables[name] = f"{dimensions(shape)}, {dtype}"
        member = members[request.pick_variable(variables)]
        with archive.open(member) as stream:
            return _load(request, stream, member.file_size)


def _header(stream: IO[bytes]) -> tuple[tuple[int, ...], np.dtype]:
    # Version 3 differs from 2 only in allowing UTF-8 in the field names of records.
    old = npy_format.read_magic(stream) == (1, 0)
    shape, _, dtype = (npy_format.read_array_header_1_0 if old else npy_format.read_array_header_2_0)(stream)
    return shape, dtype


def _load(request: Request, stream: IO[bytes], length: int) -> Image:
    shape, dtype = _header(stream)
    check_numeric(dtype)
    check_complete(length, stream.tell() + request.check_size(shape, dtype.itemsize))
    stream.seek(0)
    return image(npy_format.read_array(stream, allow_pickle=False))
