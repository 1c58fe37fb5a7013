"""The little that is needed of ISMRMRD's XML header. Many writers bend its schema, so nothing else is looked at."""

import math
import re
from typing import Any, NamedTuple
from xml.etree import ElementTree

import numpy as np

from jointrecon_torch.data.refusals import Refusal
from jointrecon_torch.io.request import Request
from jointrecon_torch.io.text import decode


class Space(NamedTuple):
    """Along x, y and z. A length is in mm, or 0 if it is not known."""

    matrix: tuple[int, ...]
    lengths: tuple[float, ...]


class Encoding(NamedTuple):
    """`centres` are the counters of the central line and partition. `trajectory` is empty if it is not stated."""

    encoded: Space
    recon: Space
    centres: tuple[int, ...]
    trajectory: str
    siemens: bool = False

    def without_oversampling(self, samples: int) -> tuple[int, float]:
        """How many of a full readout's `samples` remain for the image, and its length."""
        (count, *_), (length, *_) = self.encoded
        # The fields of view tell oversampling from interpolation, which the matrices alone do not.
        kept = self.recon.lengths[0] / length if length * self.recon.lengths[0] > 0 else self.recon.matrix[0] / count
        width = min(samples, max(1, round(samples * kept)))
        return width, length * width / samples


def encodings(request: Request, stored: Any) -> list[Encoding]:
    """Those of an HDF5 dataset that holds the header as one string."""
    request.check_size(stored.shape, stored.dtype.itemsize)
    text = decode(bytes(np.ravel(stored[()])[0]).strip(b"\0"), strict=False)
    text = re.sub(r"(?<=<)(/?)[\w.-]+:", r"\1", re.sub(r"<!--.*?-->", "", text, flags=re.DOTALL))
    siemens = bool(re.search(r"<systemVendor[^>]*>\s*siemens", text, re.IGNORECASE))
    blocks = re.findall(r"<encoding(?:\s[^>]*)?>(.*?)</encoding\s*>", text, re.DOTALL)
    try:
        found = [_encoding(ElementTree.fromstring(f"<e>{_bare(block)}</e>"), siemens) for block in blocks]
    except (ElementTree.ParseError, ValueError, OverflowError) as error:
        raise Refusal(f"the encoding in its XML header is damaged ({error}).") from None
    if any(0 < max(encoding.encoded.lengths[:2]) < 1 for encoding in found):
        request.notices.append(
            "its field of view is below 1 mm, so it may be in metres and is not used. Give voxel_size."
        )
        blank = {"lengths": (0.0,) * 3}
        found = [e._replace(encoded=e.encoded._replace(**blank), recon=e.recon._replace(**blank)) for e in found]  # type: ignore[arg-type]
    return found


def _bare(block: str) -> str:
    """Without attributes, which may name namespaces that are declared elsewhere, and without stray ampersands."""
    return re.sub(r"<([\w.-]+)\s[^>]*?(/?)>", r"<\1\2>", block).replace("&", "&amp;")


def _encoding(element: ElementTree.Element, siemens: bool) -> Encoding:
    def number(path: str, default: float) -> float:
        value = float((element.findtext(path) or "").strip() or default)
        return value if math.isfinite(value) else default

    def space(name: str) -> Space:
        # The schema's default for a size is 1.
        x, y, z = (int(number(f"{name}/matrixSize/{axis}", 1)) for axis in "xyz")
        return Space((x, y, max(z, 1)), tuple(max(number(f"{name}/fieldOfView_mm/{axis}", 0), 0) for axis in "xyz"))

    encoded, recon = (
        space(name) if element.find(name) is not None else None for name in ("encodedSpace", "reconSpace")
    )
    encoded, recon = (own if own and min(own.matrix) > 0 else None for own in (encoded, recon))
    if (either := encoded or recon) is None:
        raise ValueError("it gives an empty matrix")
    centres = []
    for step, size in enumerate(either.matrix[1:], 1):
        limits = f"encodingLimits/kspace_encoding_step_{step}"
        stated = element.find(f"{limits}/center") is not None
        # Limits of all zeros, the schema's default, come from a writer that never set them.
        centre = int(number(f"{limits}/center", 0))
        centres.append(centre if stated and (centre or number(f"{limits}/maximum", 0)) else size // 2)
    return Encoding(
        either, recon or either, tuple(centres), element.findtext("trajectory", "").strip().lower(), siemens
    )
