"""DICOM images: a folder with a series, or one file, classic or enhanced multi-frame."""

import re
import warnings
from collections import Counter, defaultdict
from collections.abc import Iterator
from dataclasses import dataclass, replace
from itertools import groupby
from pathlib import Path
from typing import Any

import numpy as np

from jointrecon_torch.data.contents import Image, affine_from_lps, image
from jointrecon_torch.data.refusals import Refusal, Unsupported
from jointrecon_torch.io.request import Request, check_complete, slice_step

SUFFIXES = (".dcm", ".dicom", ".ima")


@dataclass(frozen=True)
class _Frame:
    path: Path
    dataset: Any
    index: int

    def get(self, keyword: str, sequence: str = "", default: Any = None) -> Any:
        """An attribute, from this frame's functional group, the shared one, or the top level."""
        groups = [
            *self.dataset.get("PerFrameFunctionalGroupsSequence", [])[self.index : self.index + 1],
            *self.dataset.get("SharedFunctionalGroupsSequence", []),
        ]
        places = [item for group in groups for item in group.get(sequence) or []] if sequence else []
        values = (place.get(keyword) for place in [*places, self.dataset])
        return next((value for value in values if value not in (None, "")), default)

    def vector(self, keyword: str, sequence: str) -> np.ndarray:
        return np.array(self.get(keyword, sequence, []), dtype=float)

    @property
    def position(self) -> np.ndarray:
        return self.vector("ImagePositionPatient", "PlanePositionSequence")

    @property
    def rescale(self) -> tuple[float, float]:
        group = "PixelValueTransformationSequence"
        return float(self.get("RescaleSlope", group, 1)), float(self.get("RescaleIntercept", group, 0))


def read_dicom(request: Request) -> Image:
    """(slices, rows, columns) in order along the normal, or (rows, columns) for a single slice."""
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", module="pydicom")  # Scanners break rules on text that is not used.
        frames = _one_volume(request, _one_series(request, list(_frames(request))))
        first = frames[0]
        if len({(frame.dataset.Rows, frame.dataset.Columns) for frame in frames}) > 1:
            raise Unsupported("its slices differ in size, so they form no volume.")
        if first.get("SamplesPerPixel", default=1) != 1 or "MOSAIC" in first.get("ImageType", default=[]):
            raise Unsupported("it is a colour or mosaic image. Convert it to NIfTI with dcm2niix.")
        shape = (len(frames), first.dataset.Rows, first.dataset.Columns)
        dtype = np.dtype(np.float32 if first.dataset.BitsAllocated <= 16 else np.float64)
        request.check_size(shape, dtype.itemsize)
        affine = _affine(frames)
        array = np.empty(shape, dtype)
        by_file = defaultdict(list)
        for place, frame in enumerate(frames):
            by_file[frame.path].append(place)
        for places in by_file.values():
            for place, pixels in zip(places, _pixels([frames[place] for place in places]), strict=True):
                slope, intercept = frames[place].rescale
                array[place] = pixels * slope + intercept
    array = array[0] if len(frames) == 1 else array
    spacing = tuple(first.vector("PixelSpacing", "PixelMeasuresSequence").tolist())
    found = Image(array, None, spacing or None) if affine is None else image(array, affine)
    return replace(found, modality=first.get("Modality"))


def _files(root: Path) -> list[Path]:
    """The DICOM files. Others are passed over, unless their names show them to be slices cut short."""
    from pydicom.misc import is_dicom

    def unnumbered(path: Path) -> Path:
        return path.with_name(re.sub(r"\d+", "0", path.name))

    paths = sorted(path for path in root.rglob("[!.]*") if path.is_file()) if root.is_dir() else [root]
    files = [path for path in paths if is_dicom(path)]
    patterns = set(map(unnumbered, files))
    for path in sorted(set(paths) - set(files)):
        if path.suffix.lower() in SUFFIXES or unnumbered(path) in patterns:
            raise Refusal(f"{path.name} is truncated or not DICOM: it lacks the DICM mark.")
    return files


def _frames(request: Request) -> Iterator[_Frame]:
    from pydicom import dcmread
    from pydicom.filereader import read_file_meta_info

    for path in _files(request.path):
        meta = read_file_meta_info(path)
        syntax = meta.get("TransferSyntaxUID")
        if not syntax:
            raise Refusal(f"{path.name} is truncated: it states no transfer syntax.")
        if "Deflated" in syntax.name:  # It would be inflated whole before any size is known.
            raise Unsupported(f"{path.name} is deflated DICOM. Decompress it with dcmconv +te.")
        dataset = dcmread(path, defer_size="1 MB", stop_before_pixels=True)
        if not all(keyword in dataset for keyword in ("Rows", "Columns", "BitsAllocated")):
            if "Image Storage" in getattr(meta.get("MediaStorageSOPClassUID"), "name", ""):
                raise Refusal(f"{path.name} is truncated: it ends before its image.")
            continue
        count = int(dataset.get("NumberOfFrames") or 1)
        size = request.check_size([count, dataset.Rows, dataset.Columns], dataset.BitsAllocated // 8)
        plain = syntax.is_transfer_syntax and not syntax.is_compressed
        check_complete(path.stat().st_size, max(count, size if plain else 0), path.name)
        yield from (_Frame(path, dataset, index) for index in range(count))


def _one_series(request: Request, frames: list[_Frame]) -> list[_Frame]:
    if not frames:
        raise Unsupported("it holds no DICOM image. Raw and list-mode data in DICOM cannot be read.")
    by_uid = defaultdict(list)
    for frame in frames:
        by_uid[str(frame.get("SeriesInstanceUID"))].append(frame)
    numbers = [int(members[0].get("SeriesNumber", default=0)) for members in by_uid.values()]
    series = dict(zip(numbers if len(set(numbers)) == len(numbers) else by_uid, by_uid.values(), strict=True))
    for name, members in series.items():
        title = " ".join(str(members[0].get(key, default="")) for key in ("Modality", "SeriesDescription"))
        request.notes.append(f"Series {name}: {title.strip()}, {len(members)} images")
    frames = series[request.pick("series", series)]
    echoes = [str(frame.get("EchoNumbers", default=1)) for frame in frames]
    echo = str(request.pick("echo", [int(e) if e.isdigit() else e for e in sorted(set(echoes))]))
    return [frame for frame, own in zip(frames, echoes, strict=True) if own == echo]


def _one_volume(request: Request, frames: list[_Frame]) -> list[_Frame]:
    """Sort along the normal. Where positions repeat (time frames, gates, phase images), choose a volume."""
    if len(frames) == 1:
        request.pick("volume", [1])
        return frames
    planes = [_plane(frame) for frame in frames]
    if planes[0] is None or any(plane is None for plane in planes):
        raise Unsupported("its images state no position, orientation or pixel spacing, so they form no volume.")
    if not np.allclose(np.array(planes), planes[0], atol=1e-3):
        raise Unsupported("its slices differ in orientation or pixel spacing, so they form no volume.")
    normal = np.cross(planes[0][1], planes[0][0])
    heights = np.array([frame.position for frame in frames]) @ (normal / np.linalg.norm(normal))
    order = np.argsort(heights)
    levels = np.cumsum(np.diff(heights[order], prepend=heights[order[0]]) > 1e-3)
    if len(repeats := set(Counter(levels).values())) > 1:
        raise Refusal("some of its slice positions have more images than others: files are missing or doubled.")
    volume = request.pick("volume", range(1, repeats.pop() + 1))
    stacks = ([frames[i] for _, i in same] for _, same in groupby(zip(levels, order, strict=True), lambda p: p[0]))
    return [sorted(stack, key=_acquisition_order)[volume - 1] for stack in stacks]


def _acquisition_order(frame: _Frame) -> tuple[Any, ...]:
    keys = ("TemporalPositionIdentifier", "FrameReferenceTime", "InstanceNumber")
    kind = str(frame.get("ImageType", default=""))
    enhanced = (
        frame.get("TemporalPositionIndex", "FrameContentSequence", 0),
        frame.get("EffectiveEchoTime", "MREchoSequence", 0),
    )
    return (kind, *(float(frame.get(key, default=0)) for key in keys), *map(float, enhanced), frame.index)


def _plane(frame: _Frame) -> np.ndarray | None:
    """The LPS steps to the next row and to the next column, or None if the frame is not placed."""
    directions = frame.vector("ImageOrientationPatient", "PlaneOrientationSequence")
    spacing = frame.vector("PixelSpacing", "PixelMeasuresSequence")
    if (directions.size, spacing.size, frame.position.size) != (6, 2, 3):
        return None
    return directions.reshape(2, 3)[::-1] * spacing[:, None]


def _affine(frames: list[_Frame]) -> np.ndarray | None:
    if (plane := _plane(frames[0])) is None:
        return None
    positions = np.array([frame.position for frame in frames])
    if len(frames) == 1:
        normal = np.cross(plane[1], plane[0])
        thickness = float(frames[0].get("SliceThickness", "PixelMeasuresSequence", 1)) or 1
        return affine_from_lps(np.array([*plane, normal / np.linalg.norm(normal) * thickness]), positions[0])
    return affine_from_lps(np.array([slice_step(positions, "Is a file missing?"), *plane]), positions[0])


def _pixels(frames: list[_Frame]) -> Iterator[np.ndarray]:
    """Of frames of one file, which is parsed once."""
    from pydicom.pixels import iter_pixels

    frame = frames[0]
    try:
        yield from iter_pixels(frame.path, indices=[frame.index for frame in frames])
    except (RuntimeError, NotImplementedError) as error:
        syntax = frame.dataset.file_meta.TransferSyntaxUID.name
        raise Refusal(
            f"{frame.path.name} ({syntax}) is damaged, or needs a decoder: pip install python-gdcm."
        ) from error
    except (ValueError, AttributeError, EOFError) as error:
        raise Refusal(f"the pixels of {frame.path.name} are truncated or damaged ({error}).") from error
