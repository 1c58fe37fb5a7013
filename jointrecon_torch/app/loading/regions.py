"""Reads the regions that a config analyses, and their names."""

import csv
from dataclasses import replace

import torch

from jointrecon_torch.analysis.regions import Regions
from jointrecon_torch.app.config.keys import Source, about
from jointrecon_torch.app.config.schema import Analysis
from jointrecon_torch.app.loading.files import Files
from jointrecon_torch.app.loading.scans import Layout
from jointrecon_torch.io import read_text


def regions_of(table: Analysis | None, layout: Layout, files: Files) -> Regions | None:
    if table is None or table.regions is None:
        return None
    with about("analysis.names"):
        names = _names(table, files)
    with about("analysis.regions"):
        # Single precision would merge labels above 16 million, which some atlases have.
        values, own = replace(files, precision=torch.float64).image(table.regions)
        if own.affine is None:  # Such an array lies as the input of its shape does.
            own = next((grid for grid in (layout.grid, *layout.own.values()) if grid.shape == own.shape), own)
        return Regions.of(values, layout.settled(own), layout.grid, names)


def _names(table: Analysis, files: Files) -> dict[int, str]:
    """From the config, from its table, or from the one that BIDS puts beside the labels."""
    assert table.regions is not None
    if isinstance(table.names, dict):
        return {_label(key): name for key, name in table.names.items()}
    path = files.path(Source(file=table.names or table.regions.file))
    if table.names is None:
        path = path.with_name(path.name.partition(".")[0] + ".tsv")
        if not path.is_file():
            return {}
    lines = [f"{line}\n" for line in read_text(path).split("\n") if line.strip()]
    header, *rows = [[" ".join(cell.split()) for cell in row] for row in csv.reader(lines or [""], delimiter="\t")]
    header, names = [column.lower() for column in header], dict[int, str]()
    if not {"index", "name"} <= set(header):
        raise ValueError(f"{path} needs the columns index and name, with tabs between them, as BIDS has it.")
    for row in rows:
        if len(row) <= max(columns := (header.index("index"), header.index("name"))):
            raise ValueError(f"{path} has a line without an index or a name: {' '.join(row)!r}.")
        if names.setdefault(label := _label(row[columns[0]]), row[columns[1]]) != row[columns[1]]:
            raise ValueError(f"{path} gives the label {label} two names. Keep one.")
    return names


def _label(text: str) -> int:
    if not (text.isascii() and text.isdigit()):
        raise ValueError(f"{text!r} is no label. Write a whole number.")
    return int(text)
