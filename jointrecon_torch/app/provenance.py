"""Tells whether a stored result was computed by the code that is running now."""

import functools
import logging
from importlib import metadata
from pathlib import Path

from jointrecon_torch._core.cache import digest

KEY_FORMAT = "0.1.0"
"""Enters the names of stored results. It is the release that first gave such names, and it stays, so that a later
release recognises an earlier one's results and can say why it does them again."""

_PACKAGE = Path(__file__).parents[1]
_LIBRARIES = ("torch", "torchkbnufft", "numpy", "scipy", "nibabel", "pydicom", "ismrmrd", "h5py")
"""Those that compute, or that turn a file into numbers."""

_log = logging.getLogger(__name__)


@functools.cache
def code_digest() -> str:
    """A text that changes with any source file of the package, and with the version of any library that computes.

    Nobody has to decide which changes matter: a needless reconstruction costs time, but a stale one misleads.
    """
    sources = sorted((path.relative_to(_PACKAGE).as_posix(), path) for path in _PACKAGE.rglob("[!.]*.py"))
    texts = [part for name, path in sources for part in (name, path.read_text(encoding="utf-8"))]
    return digest(
        *texts,
        *(path.read_bytes() for path in sorted([*_PACKAGE.rglob("*.pt"), *_PACKAGE.rglob("*.cpp")])),
        *map(_version, _LIBRARIES),
    )


def note_outdated(folder: Path) -> None:
    """Tell the user why finished work is done again."""
    _log.warning(
        "%s holds reconstructions by another version of this program or its libraries. They are done again.", folder
    )


def _version(library: str) -> str:
    try:
        return metadata.version(library)
    except metadata.PackageNotFoundError:
        return ""
