"""Reads the truths and masks that a config scores against. Nothing here reaches a reconstruction."""

import logging

from torch import Tensor

from jointrecon_torch.analysis.reference import Reference, range_of
from jointrecon_torch.app.config.keys import Source, about
from jointrecon_torch.app.loading.scans import Layout
from jointrecon_torch.app.loading.simulated import TrueImage
from jointrecon_torch.data.grids import Grid, moved

_log = logging.getLogger(__name__)


def references_of(layout: Layout, subjects: dict[str, TrueImage | None]) -> list[Reference]:
    """One reference for each channel. Absent files get one notice."""
    config, files, grids, grid = layout.config, layout.files, layout.own, layout.grid
    absent: dict[str, None] = {}

    def read(source: Source | Tensor | None, own: Grid) -> Tensor | None:
        if source is None:
            return None
        if isinstance(source, Tensor):
            return moved(source.abs() if source.is_complex() else source.to(files.precision), own, grid)
        try:
            image, stated = files.image(source)
        except FileNotFoundError:
            absent[source.file] = None
            return None
        with about(source.file):
            # An array that states no position lies as its channel does.
            return read(image, own if stated.affine is None and stated.shape == own.shape else layout.settled(stated))

    references = []
    for name, table in config.channels.items():
        own, subject = grids[name], subjects[name]
        image, head, lesions = (subject.image, subject.region, subject.lesions) if subject else (None, None, {})
        truth = read(table.truth or image, own)
        region = _mask(read(config.setting(name, "region") or head, own), "The region")
        sources = config.setting(name, "lesions") or lesions
        masks = {label: _mask(read(source, own), f"The lesion {label}") for label, source in sources.items()}
        span = table.data_range or range_of(truth)
        references.append(Reference(truth, span, region, {k: m for k, m in masks.items() if m is not None}))
    if absent:
        _log.warning("Not found, so not used for scoring: %s.", ", ".join(absent))
    return references


def _mask(values: Tensor | None, name: str) -> Tensor | None:
    if values is None:
        return None
    if not (values > 0.5).any():
        _log.warning("%s is empty, so it is not used for scoring.", name)
        return None
    return values > 0.5
