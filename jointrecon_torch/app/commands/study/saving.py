"""Writes a study's tables and page as one result."""

import csv
import io
import json
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

from jointrecon_torch.app.commands.study.methods import VERSION
from jointrecon_torch.app.output import FORMAT, MANIFEST, staged

Record = dict[str, Any]


def csv_text(records: Sequence[Record]) -> str:
    """A table with the first record's columns, and numbers to five digits."""
    text = io.StringIO()
    writer = csv.DictWriter(text, list(records[0]), lineterminator="\n")
    writer.writeheader()
    for record in records:
        writer.writerow({k: f"{v:.5g}" if isinstance(v, float) else v for k, v in record.items()})
    return text.getvalue()


def save(out: Path, overwrite: bool, command: str, texts: Mapping[str, str]) -> None:
    """Write these files, and the manifest that lists them and gives their format's version."""
    manifest = {"format": FORMAT, "version": VERSION, "command": command, "files": sorted(texts)}
    with staged(out, overwrite) as folder:
        for name, text in {**texts, MANIFEST: json.dumps(manifest, indent=2) + "\n"}.items():
            (folder / name).write_text(text, encoding="utf-8")
