"""BART's pair of a text header (.hdr) and complex64 values in column-major order (.cfl)."""

import re

import numpy as np

from jointrecon_torch.io.contents import Image, image
from jointrecon_torch.io.request import Refusal, Request, check_complete, companion, dimensions
from jointrecon_torch.io.text import decode, text_bytes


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
    return image(np.fromfile(data, "<c8").reshape(shape, order="F"))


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
