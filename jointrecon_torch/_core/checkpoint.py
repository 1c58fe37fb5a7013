"""Files of tensors and plain values: written whole or not at all, and read without running pickled code."""

import zipfile
from pathlib import Path
from typing import Any

import torch

from jointrecon_torch._core.atomic import replacing

VERSION = 1


def save(path: Path, kind: str, content: dict[str, Any]) -> None:
    """Store `content` under the name of its `kind` and the version of the format."""
    with replacing(path) as draft, draft.open("wb") as file:
        torch.save({"format": f"jointrecon-torch {kind}", "version": VERSION, **content}, file)


def load(path: Path, kind: str, cure: str = "Move it away.") -> dict[str, Any]:
    """What `save` wrote as this `kind`, on the CPU. The `cure` ends the message for a damaged file."""
    with path.open("rb") as file:
        try:
            damaged = zipfile.ZipFile(file).testzip()  # Torch itself ignores the checksums.
            file.seek(0)
            content = None if damaged else torch.load(file, map_location="cpu", weights_only=True)
        except MemoryError:
            raise
        except Exception:  # A damaged archive can fail in any number of ways.
            content = None
    if not isinstance(content, dict) or content.get("format") != f"jointrecon-torch {kind}":
        raise ValueError(f"{path} is damaged, or not a {kind} of this program. {cure}")
    if content.get("version") != VERSION:
        raise ValueError(
            f"{path} has format {content.get('version')}, but this program reads {VERSION}. Upgrade jointrecon-torch."
        )
    return content
