"""Interfile images and sinograms, with the keys and the coordinates of STIR (github.com/UCL/STIR)."""

import math
from pathlib import Path, PureWindowsPath

import numpy as np

from jointrecon_torch.io.contents import Image, Sinogram, affine_from_lps, image, native
from jointrecon_torch.io.interfile_header import Header
from jointrecon_torch.io.request import (
    Refusal,
    Request,
    Unsupported,
    check_complete,
    companion,
    dimensions,
    find_file,
)
from jointrecon_torch.io.text import decode, text_bytes

LIST_MODE = "it is list-mode data, which cannot be modelled. Histogram it into a sinogram first."

_KINDS = {"float": "f", "shortfloat": "f", "longfloat": "f", "signedinteger": "i", "unsignedinteger": "u"}
_ORDERS = {"littleendian": "<", "bigendian": ">"}
# The signs that take the scanner's x, y and z to the patient's left, posterior and superior.
_TO_LPS = {
    ("headin", "supine"): (1, 1, -1),
    ("headin", "prone"): (-1, -1, -1),
    ("feetin", "supine"): (-1, 1, 1),
    ("feetin", "prone"): (1, -1, 1),
}


def read_interfile(request: Request) -> Image | Sinogram:
    header = Header(decode(text_bytes(request.path), strict=False))
    if not header.mentions("interfile", "name of data file"):
        raise Refusal('it does not begin with "!INTERFILE :=".')
    kind = header.word("type of data") + header.word("PET data type") + header.word("%SMS-MI header name space")
    if header.mentions("list mode", "%LM event") or any(w in kind for w in ("listmode", "list-mode", "petlink")):
        raise Unsupported(LIST_MODE)
    # Siemens, whose own keys begin with %, leaves out the last line.
    if not header.mentions("end of interfile", "%"):
        raise Refusal('the header is truncated: it lacks "!END OF INTERFILE :=".')

    axes = [axis for axis in range(1, 6) if header.text(f"matrix size [{axis}]")]
    labels = {axis: header.word(f"matrix axis label [{axis}]") for axis in axes}
    for axis in axes:
        name = header.text(f"matrix axis label [{axis}]").lower() or "no label"
        request.notes.append(f"Axis {axis} ({name}): {dimensions(header.counts(f'matrix size [{axis}]'))}")
    timing = [header.count(f"matrix size [{a}]") for a in axes if "timing" in labels[a] or "tof" in labels[a]]
    if (bins := max([*timing, header.count("%number of TOF time bins", 1, minimum=0)])) > 1:
        raise Unsupported(f"it has {bins} time-of-flight bins, which cannot be modelled. Sum them first.")
    if labels.get(1) == "tangentialcoordinate":
        return _sinogram(request, header, labels)
    if header.count("%number of segments", 1) > 1:
        raise Unsupported("it has oblique planes, in Siemens's layout. Rebin them with STIR's SSRB first.")
    if header.mentions("number of projections") and header.word("process status") != "reconstructed":
        raise Unsupported("it holds SPECT projections, which cannot be modelled.")
    if any(label not in ("", "xyz"[axis - 1 : axis]) for axis, label in labels.items()):
        raise Unsupported("its axes are neither x, y, z nor those of a STIR sinogram. Convert it with STIR.")
    return _image(request, header)


def _image(request: Request, header: Header) -> Image:
    # Interfile 3.3 counts slices where STIR has a third axis.
    slices = header.count("number of slices", header.count("total number of images", 1))
    three = header.count("number of dimensions", 2) > 2
    planes = header.count("matrix size [3]", None if three else slices)
    shape = (planes, header.count("matrix size [2]"), header.count("matrix size [1]"))
    if any(header.count(f"matrix size [{axis}]", 1) > 1 for axis in (4, 5)):
        raise Unsupported("it is an image of more than three dimensions. Save one volume of it.")
    array = _values(request, header, shape, 0, math.prod(shape))

    x, y, z = (
        header.length(f"scaling factor (mm/pixel) [{a}]") or header.length(f"scale factor (mm/pixel) [{a}]")
        for a in (1, 2, 3)
    )
    separation = header.length("centre-centre slice separation (pixels)", x or 0)
    z = z or separation or header.length("slice thickness (pixels)", x or 0)
    if not (x and y and z):
        return Image(array)
    position = (header.word("patient orientation") or "headin", header.word("patient rotation") or "supine")
    signs = _TO_LPS.get(position)
    # Only STIR writes the offsets, and other programs' axes point elsewhere.
    if signs is None or not header.mentions("first pixel offset"):
        return Image(array, None, (z, y, x))
    origin = np.array([header.number(f"first pixel offset (mm) [{axis}]") for axis in (1, 2, 3)])
    return image(array, affine_from_lps(np.diag([x, y, z])[::-1] * signs, origin * signs))


def _sinogram(request: Request, header: Header, labels: dict[int, str]) -> Sinogram:
    if {labels.get(2), labels.get(3)} != {"view", "axialcoordinate"}:
        raise Refusal('axes 2 and 3 of a sinogram must be labelled "view" and "axial coordinate".')
    views_first = labels[3] == "view"
    bins, views = header.count("matrix size [1]"), header.count(f"matrix size [{3 if views_first else 2}]")
    planes = header.counts(f"matrix size [{2 if views_first else 3}]")
    low, high = (header.numbers(f"{end} ring difference per segment") for end in ("minimum", "maximum"))
    if {len(low) or 1, len(high) or 1, header.count("matrix size [4]", 1)} != {len(planes)} or len(low) != len(high):
        raise Refusal("its lists of planes and ring differences must have one entry for each segment.")
    direct = [index for index in range(len(planes)) if not low or low[index] == -high[index]]
    if len(direct) != 1 or (len(planes) > 1 and "segment" not in request.choices):
        keep = ", or keep the direct planes alone with select={'segment': 0}" if len(direct) == 1 else ""
        raise Unsupported(f"it has oblique planes, which cannot be modelled. Rebin them (STIR's SSRB){keep}.")
    if str(request.choices.pop("segment", 0)) != "0":
        raise Unsupported("only segment 0 can be read: the others are oblique planes.")
    (segment,) = direct

    shape = (views, planes[segment], bins) if views_first else (planes[segment], views, bins)
    array = _values(request, header, shape, sum(planes[:segment]) * views * bins, sum(planes) * views * bins)
    detectors = int(header.length("number of detectors per ring") or 0)
    offset = math.radians(header.number("view offset (degrees)"))
    if detectors and detectors % (2 * views) == 0:  # A mashed view lies in the middle of those it sums.
        offset += math.pi / 2 / views - math.pi / detectors
    radius = header.length("inner ring diameter (cm)", 5)
    corrections = header.word("applied corrections")
    arc_corrected = "arccorrect" in corrections
    default_bin_size = header.length("default bin size (cm)", 10) if arc_corrected else None
    # Merging ring differences adds planes halfway between the rings.
    merged = not low or high[segment] > 0
    return Sinogram(
        native(array.swapaxes(0, 1) if views_first else array),
        angles=offset + np.arange(views) * math.pi / views,
        arc_corrected=arc_corrected,
        bin_size=header.length("effective central bin size (cm)", 10) or default_bin_size,
        plane_spacing=header.length("distance between rings (cm)", 5 if merged else 10) if low else None,
        ring_radius=radius and radius + (header.length("average depth of interaction (cm)", 10) or 0),
        detectors=detectors or None,
        max_ring_difference=int(high[segment]) if high else None,
    )


def _values(request: Request, header: Header, shape: tuple[int, ...], skip: int, total: int) -> np.ndarray:
    """The scaled array that starts `skip` values into the chosen time frame, which has `total` values."""
    kind, width = _KINDS.get(header.word("number format")), header.count("number of bytes per pixel")
    if kind is None or width not in ((4, 8) if kind == "f" else (1, 2, 4, 8)):
        raise Refusal(f'"number format" {header.text("number format")!r} of {width} bytes is not supported.')
    order = header.word("imagedata byte order") or "bigendian"  # The standard's default.
    if order not in _ORDERS:
        raise Refusal(f'"imagedata byte order" must be LITTLEENDIAN or BIGENDIAN, not {order!r}.')
    dtype = np.dtype(f"{_ORDERS[order]}{kind}{width}")
    request.check_size(shape, width)

    path = _data_file(request.path, header.text("name of data file"))
    frames = header.count("number of time frames", 1, minimum=0) or 1
    check_complete(path.stat().st_size, frames * total * width, path.name)
    frame = request.pick("frame", range(1, frames + 1))
    start = header.count("data offset in bytes", 2048 * header.count("data starting block", 0, 0), 0)
    start = header.count("data offset in bytes [1]", start, 0) + (frame - 1) * total * width
    start = header.count(f"data offset in bytes [{frame}]", start, 0)
    check_complete(path.stat().st_size, start + total * width, path.name)

    scale = header.numbers(f"image scaling factor [{frame}]") or header.numbers("image scaling factor") or [1]
    if len(scale) > 1 and (len(scale) != shape[0] or header.mentions("ring difference")):
        raise Refusal('"image scaling factor" must be one number, or one for each plane of an image.')
    scaled = np.result_type(dtype, np.float32) if set(scale) != {1} else None
    request.check_size(shape, width if scaled is None else scaled.itemsize)
    array = np.fromfile(path, dtype, math.prod(shape), offset=start + skip * width).reshape(shape)
    return native(array if scaled is None else array * np.array(scale, scaled)[:, None, None])


def _data_file(header: Path, name: str) -> Path:
    if not name:
        raise Refusal('the header lacks "name of data file".')
    if "\ufffd" in name:
        raise Refusal('"name of data file" is in a legacy code page. Save the header as UTF-8.')
    # A header that has been moved often keeps the folder, perhaps a Windows one, that it was written in.
    name = name.strip('"')
    moved = header.parent / PureWindowsPath(name).name
    return find_file(header.parent / name.replace("\\", "/")) or companion(moved)
