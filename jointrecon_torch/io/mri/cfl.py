"""BART's pair of a text header (.hdr) and complex64 values in column-major order (.cfl)."""

import re

import numpy as np

from jointrecon_torch.data.contents import Image, dimensions, native
from jointrecon_torch.data.refusals import Refusal
from jointrecon_torch.io.request import Request, check_complete, companion
from jointrecon_torch.io.text import decode, text_bytes

_AXES = "x y z coil map echo coefficient coefficient2 iteration shift time time2 level slice average batch".split()  # noqa: SIM905
"""What BART uses each dimension for, as its `src/misc/mri.h` has them."""


def read_cfl(request: Request) -> Image:
    header, data = (companion(request.path.with_suffix(suffix)) for suffix in (".hdr", ".cfl"))
    shape = parse_shape(decode(text_bytes(header), strict=False))
    needed, present = request.check_size(shape, 8), data.stat().st_size
    check_complete(present, needed, data.name)
    if present > needed:
        raise Refusal(
            f"{data.name} has {present:,} bytes, but {dimensions(shape)} values take {needed:,}. "
            "The header is truncated or belongs to other data."
        )
    array, axes = np.memmap(data, "<c8", "r", shape=shape, order="F"), (*_AXES, *["other"] * len(shape))[: len(shape)]
    for axis, name in enumerate(axes):
        if name in request.choices:
            array = array.take([request.pick(name, range(shape[axis]))], axis)  # type: ignore[assignment]
    return Image(native(np.array(array, order="C")), axes=axes)


def parse_shape(text: str) -> tuple[int, ...]:
    """The dimensions, without the trailing ones that BART pads them with."""
    section = re.search(r"^[^\S\n]*#[^\S\n]*dimensions\b.*", text, re.IGNORECASE | re.MULTILINE)
    lines = (line.strip() for line in text[section.end() if section else 0 :].split("\n"))
    line = next((line for line in lines if line and not line.startswith("#")), "")
    if not line or not all(re.fullmatch(r"0*[1-9][0-9]{0,18}", word) for word in line.split()):
        raise Refusal(f'a BART header needs positive whole numbers after "# Dimensions", not {line[:60]!r}.')
    shape = [int(word) for word in line.split()]
    while len(shape) > 1 and shape[-1] == 1:
        shape.pop()
    return tuple(shape)
