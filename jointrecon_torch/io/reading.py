"""Recognise a file's format, run its reader, and turn whatever goes wrong into one line."""

import logging
import os
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager, suppress
from pathlib import Path

from jointrecon_torch.data.contents import Image, KSpace, Sinogram
from jointrecon_torch.data.events import Events
from jointrecon_torch.data.refusals import ChoiceNeeded, MissingData, Refusal, Unsupported
from jointrecon_torch.io import hdf5
from jointrecon_torch.io.images import dicom, matlab, minc, nifti, npy
from jointrecon_torch.io.interfile import reading as interfile
from jointrecon_torch.io.mri import cfl, twix
from jointrecon_torch.io.pet import petsird_list
from jointrecon_torch.io.request import Request, companion, find_file
from jointrecon_torch.io.text import decode
from jointrecon_torch.operators.pet.cylinder import CylindricalScanner
from jointrecon_torch.physics.pet.normalisation import Normalisation

Contents = Image | Sinogram | KSpace | Events | Normalisation

_log = logging.getLogger(__name__)

_FORMATS: dict[str, tuple[tuple[str, ...], Callable[[Request], Contents]]] = {
    "NIfTI": ((".nii", ".nii.gz"), nifti.read_nifti),
    "MINC": ((".mnc", ".mnc.gz"), minc.read_minc),
    "DICOM": (dicom.SUFFIXES, dicom.read_dicom),
    "Interfile": ((".hv", ".hs", ".h33", ".ahv"), interfile.read_interfile),
    "ISMRMRD/HDF5": ((".h5", ".hdf5", ".mrd"), hdf5.read_hdf5),
    "BART cfl": ((".cfl",), cfl.read_cfl),
    "MATLAB": ((".mat",), matlab.read_matlab),
    "PETSIRD": ((".petsird",), petsird_list.read_petsird),
    "Siemens twix": ((), twix.read_twix),
    "npy": ((".npy",), npy.read_npy),
    "npz": ((".npz",), npy.read_npz),
}
_SIGNATURES = {b"\x93NUMPY": "npy", b"MATLAB": "MATLAB", b"\x89HDF": "ISMRMRD/HDF5", b"yardl": "PETSIRD"}
_HEADER_OF = {".v": ".hv", ".s": ".hs", ".i33": ".h33", ".img": ".hdr"}
_SIEMENS = (".l", ".n")
_EXPORTS = (".bf", ".ptd")
_OTHER_LISTS = (".lm", ".blf")


def read(
    path: str | os.PathLike[str],
    *,
    variable: str | None = None,
    select: Mapping[str, float | str] | None = None,
    max_bytes: float | None = None,
) -> Contents:
    """Read a file, or a folder of DICOM images. The format follows from the name and the content.

    Args:
        path: For a header with its data file, either of the two.
        variable: Which array to take from an npz, MATLAB or HDF5 file that holds several.
        select: Which part to take where there are several, such as `{"slice": 3}`. The manual's page on files
            lists each format's choices, and so does the error if one is needed.
        max_bytes: The largest array that a file may announce. By default the environment variable
            JOINTRECON_MAX_BYTES, or else 8 GiB.

    What is wrong with a file that is usable all the same, such as a list that is cut off, is logged as a warning.

    Raises:
        FileNotFoundError: The file, or its header or data file, is missing.
        ValueError: It is damaged, too large or ambiguous, or holds data that cannot be modelled.
    """
    request = Request.of(path, variable, select, max_bytes)
    with _naming(path):
        contents = _run(request, _recognise(request))
        if request.choices:
            raise Refusal(f"it has no {' or '.join(map(repr, request.choices))} to choose. Leave that out.")
    for notice in request.notices:
        _log.warning("%s", _one_line(f"{path}: {notice}"))
    return contents


def read_scanner(path: str | os.PathLike[str]) -> CylindricalScanner:
    """The scanner of a Siemens or STIR header, whose data file may be absent. It raises as `read` does."""
    request = Request.of(path, None, None, None)
    with _naming(path):
        if (name := _recognise(request)) != "Interfile":
            raise Refusal(f"it is {name}, which describes no scanner of rings. Give a Siemens or STIR header.")
        return interfile.read_scanner(request)


def describe(
    path: str | os.PathLike[str],
    *,
    variable: str | None = None,
    select: Mapping[str, float | str] | None = None,
    max_bytes: float | None = None,
) -> str:
    """Say in a few lines what a file holds. The arguments are those of `read`.

    A file that needs a choice, or whose data cannot be modelled, is described together with the reason.
    So is a scanner's header without its data. A file that is missing, damaged or above the size limit raises as
    in `read`.
    """
    request = Request.of(path, variable, select, max_bytes)
    with _naming(path):
        try:
            name = _recognise(request)
            request.notes.append(f"Format: {name}")
            summary = str(_run(request, name))
        except Unsupported as reason:
            summary = f"Not readable as it is: {reason}"
        except MissingData as reason:
            if request.scanner is None:
                raise
            summary = f"A header without data: {reason}"
    notices = [f"Notice: {notice}" for notice in request.notices]
    # Names come from the file, and must not steer a terminal.
    return "\n".join(map(_one_line, [*request.notes, *summary.split("\n"), *notices]))


def header_of(path: Path) -> Path:
    """One name for a pair of a header and its data, whichever of its names is given. Any other file keeps its own."""
    request = Request.of(path, None, None, None)
    with suppress(Refusal, OSError):
        if _recognise(request) == "BART cfl":
            return find_file(request.path.with_suffix(".cfl")) or request.path
    return request.path


def _recognise(request: Request) -> str:
    """The name of the format. Moves the request from a data file to its header."""
    path = request.path
    if path.is_dir():
        return "DICOM"
    if not path.exists():
        if not (pair := find_file(path.with_name(f"{path.name}.cfl"))):  # BART names a pair without a suffix.
            raise FileNotFoundError("no such file or folder.")
        path = request.path = pair
    if not path.is_file() or not path.stat().st_size:
        raise Refusal("it is empty, or not a regular file.")
    if (suffix := path.suffix.lower()) in _OTHER_LISTS and not _start(path).startswith(b"yardl"):
        raise Unsupported("it is list-mode data, but neither Siemens's .l nor PETSIRD. Convert or histogram it.")
    if suffix in _EXPORTS:
        raise Unsupported(
            "it is Siemens raw data as exported with DICOM. Unpack it, as with nm_extract of pet-rd-tools."
        )
    if suffix in _SIEMENS:
        request.data = path
        path = request.path = companion(path.with_name(f"{path.name}.hdr"))
    if suffix in _HEADER_OF and not _start(path).startswith(b"DICM", 128):
        siemens_header = find_file(path.with_name(f"{path.name}.hdr"))
        path = request.path = siemens_header or companion(path.with_suffix(_HEADER_OF[suffix]))
    for name, (suffixes, _) in _FORMATS.items():
        if path.name.lower().endswith(suffixes):
            return name
    start = _start(path)
    if start.startswith(b"DICM", 128):
        return "DICOM"
    if nifti.header_size(start):
        return "NIfTI"
    for signature, name in _SIGNATURES.items():
        if start.startswith(signature):
            return name
    text = decode(start, strict=False).lower()
    if "interfile" in text and ":=" in text:
        return "Interfile"
    if path.suffix.lower() == ".hdr":
        return "BART cfl"
    if suffix == ".dat":
        return "Siemens twix"
    raise Refusal(f"its format is not one of {', '.join(_FORMATS)}.")


def _start(path: Path) -> bytes:
    with path.open("rb") as file:
        return file.read(4096)


def _run(request: Request, name: str) -> Contents:
    try:
        return _FORMATS[name][1](request)
    except (Refusal, FileNotFoundError, PermissionError, ImportError):
        raise
    except MemoryError:
        raise Refusal("it does not fit in the free memory.") from None
    except Exception as error:  # Each library has its own many ways to fail on a damaged file.
        detail = str(error)[:200] or type(error).__name__
        raise Refusal(f"it is truncated, damaged or not {name} ({detail}).") from error


@contextmanager
def _naming(path: str | os.PathLike[str]) -> Iterator[None]:
    try:
        yield
    except FileNotFoundError as error:
        raise FileNotFoundError(_one_line(f"{path}: {error}")) from None
    except ChoiceNeeded as error:
        raise ChoiceNeeded(_one_line(f"{path}: {error}"), error.name, error.options) from None
    except (Refusal, OSError) as error:
        raise ValueError(_one_line(f"{path}: {error}")) from error.__cause__


def _one_line(text: str) -> str:
    return "".join(character if character.isprintable() else " " for character in text)
