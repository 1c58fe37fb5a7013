"""Scores an image against its truth. Nothing here reaches a reconstruction."""

from dataclasses import dataclass
from typing import Any

from torch import Tensor

from jointrecon_torch.analysis.ssim import ssim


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


def range_of(truth: Tensor | None) -> float:
    """The `data_range` of a real truth: from 0, or from its minimum if that is lower, to its maximum. Otherwise 1."""
    return (0.0 if truth is None else float(truth.max() - truth.min().clamp(max=0))) or 1.0
