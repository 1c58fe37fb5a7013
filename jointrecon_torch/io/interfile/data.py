"""The binary file that an Interfile header describes."""

import math
import re
from pathlib import Path, PureWindowsPath

import numpy as np

from jointrecon_torch.data.contents import native
from jointrecon_torch.data.refusals import MissingData, Refusal, Unsupported
from jointrecon_torch.io.interfile.header import Header
from jointrecon_torch.io.request import Request, check_complete, find_file

_KINDS = {"float": "f", "shortfloat": "f", "longfloat": "f", "signedinteger": "i", "unsignedinteger": "u"}
_ORDERS = {"littleendian": "<", "bigendian": ">"}


def number_type(header: Header) -> np.dtype:
    kind, width = _KINDS.get(header.word("number format")), header.count("number of bytes per pixel")
    if kind is None or width not in ((4, 8) if kind == "f" else (1, 2, 4, 8)):
        raise Refusal(f'"number format" {header.text("number format")!r} of {width} bytes is not supported.')
    order = header.word("imagedata byte order") or "bigendian"  # The standard's default.
    if order not in _ORDERS:
        raise Refusal(f'"imagedata byte order" must be LITTLEENDIAN or BIGENDIAN, not {order!r}.')
    return np.dtype(f"{_ORDERS[order]}{kind}{width}")


def data_file(request: Request, header: Header) -> Path:
    name = header.text("name of data file")
    if not name:
        raise Refusal('the header lacks "name of data file".')
    if "\ufffd" in name:
        raise Refusal('"name of data file" is in a legacy code page. Save the header as UTF-8.')
    # A header that has been moved often keeps the folder, perhaps a Windows one, that it was written in.
    name, folder = name.strip('"'), request.path.parent
    moved = folder / PureWindowsPath(name).name
    if found := find_file(folder / name.replace("\\", "/")) or find_file(moved):
        if request.scanner and not found.stat().st_size:  # As STIR writes its templates.
            raise Unsupported(f"{found.name} is empty, so the header is only a template. Give one that has data.")
        return found
    raise MissingData(f"{moved.name}, which belongs with it, is missing.")


class Frame:
    """The chosen time frame, which has `total` values, of which an array of `shape` is wanted."""

    def __init__(self, request: Request, header: Header, shape: tuple[int, ...], total: int) -> None:
        self.stored = number_type(header)
        size = total * self.stored.itemsize
        self.path = data_file(request, header)
        request.check_size(shape, self.stored.itemsize)
        frames = header.count("number of time frames", 1, minimum=0) or 1
        check_complete(self.path.stat().st_size, frames * size, self.path.name)
        frame = request.pick("frame", range(1, frames + 1))
        start = header.count("data offset in bytes", 2048 * header.count("data starting block", 0, 0), 0)
        start = header.count("data offset in bytes [1]", start, 0) + (frame - 1) * size
        self.start = header.count(f"data offset in bytes [{frame}]", start, 0)
        check_complete(self.path.stat().st_size, self.start + size, self.path.name)
        if frame == frames:
            request.note_surplus(self.path, self.start + size)

        scale = header.numbers(f"image scaling factor [{frame}]") or header.numbers("image scaling factor") or [1]
        if len(scale) > 1 and (
            len(scale) != shape[0] or header.word("matrix axis label [1]") == "tangentialcoordinate"
        ):
            raise Refusal('"image scaling factor" must be one number, or one for each plane of an image.')
        slope = header.number("data rescale slope", 1)  # This and the offset are CASToR's and PMOD's.
        self.scale, self.shift = [slope * s for s in _with_units(header, scale)], header.number("data rescale offset")
        self.plain = set(self.scale) == {1} and not self.shift
        self.dtype = self.stored.newbyteorder("=") if self.plain else np.result_type(self.stored, np.float32)
        request.check_size(shape, self.dtype.itemsize)

    def values(self, shape: tuple[int, ...], skip: int = 0) -> np.ndarray:
        """The scaled array of three axes that starts `skip` values into the frame."""
        offset = self.start + skip * self.stored.itemsize
        array = np.fromfile(self.path, self.stored, math.prod(shape), offset=offset).reshape(shape)
        return native(array if self.plain else array * np.array(self.scale, self.dtype)[:, None, None] + self.shift)


def _with_units(header: Header, scale: list[float]) -> list[float]:
    """To STIR a number as "quantification units" is another way to give the scale. Others put a unit's name there."""
    if not re.fullmatch(r"[-+]?[\d.,]+(e[-+]?\d+)?", header.word("quantification units")):
        return scale
    units = header.number("quantification units")
    if units != 1 and set(scale) not in ({1}, {units}):
        raise Refusal('"quantification units" and "image scaling factor" give different scales. Keep one.')
    return scale if units == 1 else [units]
