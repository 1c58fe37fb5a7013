"""Compares images with their truth. Nothing here reaches a reconstruction."""

import logging
from dataclasses import dataclass
from typing import Any

from torch import Tensor

from jointrecon_torch.analysis.ssim import ssim
from jointrecon_torch.app.config.keys import Source, about
from jointrecon_torch.app.loading.files import Files
from jointrecon_torch.app.loading.scans import Layout
from jointrecon_torch.app.loading.simulated import TrueImage
from jointrecon_torch.data.grids import Grid, moved

_log = logging.getLogger(__name__)


@dataclass(frozen=True, eq=False)
class Reference:
    """What a channel is scored against, on the images' grid. Any part may be absent."""

    truth: Tensor | None
    data_range: float
    region: Tensor | None
    lesions: dict[str, Tensor]

    def ssim(self, image: Tensor) -> Tensor:
        """The differentiable SSIM over the region. Needs the truth."""
        if self.truth is None:
            raise ValueError("There is no truth to score against.")
        small = self.region is None and min(self.truth.shape) < 11
        return ssim(
            image,
            self.truth,
            self.data_range,
            self.truth.new_ones(self.truth.shape) if small else self.region,
        )

    def scores(self, image: Tensor) -> dict[str, Any]:
        """SSIM, relative error and lesion values, as far as they are defined; of the magnitude if complex."""
        image = (image.abs() if image.is_complex() else image).detach().cpu()
        lesions = {name: {"mean": float(image[mask].mean())} for name, mask in self.lesions.items()}
        if (truth := self.truth) is None:
            return {"lesions": lesions}
        for name, mask in self.lesions.items():
            lesions[name] |= {
                "truth": float(truth[mask].mean()),
                "relative_error": _error(image[mask], truth[mask]),
            }
        inside = ... if self.region is None else self.region
        return {
            "ssim": float(self.ssim(image)),
            "relative_error": _error(image[inside], truth[inside]),
            "lesions": lesions,
        }


def _error(image: Tensor, truth: Tensor) -> float:
    return float((image - truth).double().norm() / truth.double().norm())


def references_of(layout: Layout, files: Files, subjects: dict[str, TrueImage | None]) -> list[Reference]:
    """One reference for each channel. Absent files get one notice."""
    config, grids, grid = layout.config, layout.own, layout.grid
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
        span = table.data_range or (0.0 if truth is None else float(truth.max() - truth.min().clamp(max=0)))
        references.append(Reference(truth, span or 1.0, region, {k: m for k, m in masks.items() if m is not None}))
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
