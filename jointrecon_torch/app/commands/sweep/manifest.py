"""The metrics.json of a command that may be run again in the same folder."""

import json
from pathlib import Path
from typing import Any

from jointrecon_torch import __version__
from jointrecon_torch.app.output import FORMAT, MANIFEST
from jointrecon_torch.app.report.metrics import VERSION


def write_manifest(folder: Path, command: str, **content: Any) -> None:
    """Describe the files that are now in `folder`."""
    heading = {"format": FORMAT, "version": VERSION, "jointrecon_torch": __version__, "command": command}
    manifest = {**heading, **content, "files": sorted(path.name for path in folder.iterdir())}
    (folder / MANIFEST).write_text(json.dumps(manifest, indent=2, allow_nan=False) + "\n", encoding="utf-8")


def earlier_manifest(folder: Path, command: str) -> dict[str, Any]:
    """What `command` wrote in `folder`; empty if it has not."""
    try:
        manifest = json.loads((folder / MANIFEST).read_text(encoding="utf-8"))
        return manifest if (manifest["format"], manifest["command"]) == (FORMAT, command) else {}
    except (OSError, ValueError, KeyError, TypeError):
        return {}
