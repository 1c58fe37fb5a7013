"""A scanner of many rings: which ring pairs make up each plane of its sinogram, and its time of flight."""

import math
from dataclasses import KW_ONLY, dataclass
from typing import Any

import numpy as np

from jointrecon_torch._core.tensors import Shape, check_count
from jointrecon_torch.operators.pet.scanners import ParallelScanner, RingScanner, check_length


@dataclass(frozen=True)
class CylindricalScanner:
    """`rings` rings like a `RingScanner`'s, read out as `(planes, views, bins)` or `(tof_bins, planes, views, bins)`.

    A line runs from its first position, in ring A, to its second, in ring B. Planes are grouped into segments by the
    ring difference B − A, in Siemens's order 0, −1, +1, −2, ..., and rise with A + B within each. A bin is the sum
    over its ring pairs and mashed views. Lengths are in mm.

    Args:
        radius: To the mean depth of interaction.
        detectors: Positions in a ring, gaps included.
        span: Ring differences in a segment. With an even span, as GE's 2, segment 0 has one more.
        max_ring_difference: By default all.
        mashing: Neighbouring views that are summed.
        view_offset: Degrees by which position 0 is turned, in the sense of rising positions.
        bin_size: Of an arc-corrected sinogram. By default the bins join detectors, and narrow towards the rim.
        gap_period: Positions that are multiples of it detect nothing.
        tof_bins, tof_bin_size, tof_fwhm: Bins along the line, which rise towards its end in ring B and are centred
            on its middle. The outer two reach to its ends. 1 ps is 0.15 mm.

    Example:
        >>> jr.CylindricalScanner.mmr(span=11).data_shape
        (837, 252, 344)
    """

    radius: float
    detectors: int
    bins: int
    rings: int
    ring_spacing: float
    _: KW_ONLY
    span: int = 1
    max_ring_difference: int | None = None
    mashing: int = 1
    view_offset: float = 0.0
    bin_size: float | None = None
    gap_period: int | None = None
    tof_bins: int = 1
    tof_bin_size: float | None = None
    tof_fwhm: float | None = None

    def __post_init__(self) -> None:
        for name in ("rings", "span", "mashing", "tof_bins"):
            check_count(getattr(self, name), name)
        check_length("ring_spacing", self.ring_spacing)
        if self.max_ring_difference is None:
            object.__setattr__(self, "max_ring_difference", self.rings - 1)
        if self.max_ring_difference not in range(self.rings):
            raise ValueError(f"max_ring_difference must be from 0 to {self.rings - 1}, not {self.max_ring_difference}.")
        if self._transaxial().views % self.mashing:
            raise ValueError(f"mashing must divide the {self.detectors // 2} views, which {self.mashing} does not.")
        if not math.isfinite(self.view_offset):
            raise ValueError(f"view_offset must be an angle in degrees, not {self.view_offset}.")
        if self.bin_size is not None and self.gap_period is not None:
            raise ValueError("Arc correction smears the gaps. Leave gap_period out, and put them into the factors.")
        if self.tof_bins > 1:
            if self.tof_bin_size is None or self.tof_fwhm is None:
                raise ValueError("tof_bins needs tof_bin_size and tof_fwhm, in mm. 1 ps is 0.15 mm.")
            check_length("tof_bin_size", self.tof_bin_size)
            check_length("tof_fwhm", self.tof_fwhm)

    @classmethod
    def mmr(cls, span: int = 11, gaps: bool = False) -> "CylindricalScanner":
        """The Siemens Biograph mMR. Measured counts need `gaps=True`; by default virtual crystals fill them."""
        ring = RingScanner.mmr(gaps=gaps)
        options: dict[str, Any] = {"span": span, "max_ring_difference": 60, "gap_period": ring.gap_period}
        return cls(ring.radius, ring.detectors, ring.bins, 64, 4.0625, **options)

    @property
    def views(self) -> int:
        return self.detectors // 2 // self.mashing

    @property
    def segments(self) -> list[tuple[int, int]]:
        """The least and the greatest ring difference of each."""
        most = self.max_ring_difference or 0
        half = min(self.span // 2, most)
        outer = [(low, min(low + self.span - 1, most)) for low in range(half + 1, most + 1, self.span)]
        return [(-half, half), *(pair for low, high in outer for pair in ((-high, -low), (low, high)))]

    @property
    def segment_sizes(self) -> list[int]:
        """The planes in each segment."""
        nearest = (0 if low <= 0 <= high else min(abs(low), abs(high)) for low, high in self.segments)
        pairs = zip(self.segments, nearest, strict=True)
        return [self.rings - d if low == high else 2 * (self.rings - d) - 1 for (low, high), d in pairs]

    @property
    def data_shape(self) -> Shape:
        return (*[self.tof_bins] * (self.tof_bins > 1), sum(self.segment_sizes), self.views, self.bins)

    def ring_pairs(self) -> np.ndarray:
        """`(pairs, 3)`: the plane, ring A and ring B of every pair, in the order of the planes of span 1."""
        rows, first = [], np.cumsum([0, *self.segment_sizes])
        for start, (low, high) in zip(first, self.segments, strict=False):
            pairs = [(a, a + d) for d in range(low, high + 1) for a in range(max(-d, 0), self.rings - max(d, 0))]
            planes = np.unique(np.sum(pairs, 1), return_inverse=True)[1]
            rows.append(np.column_stack([start + planes, pairs]))
        table = np.concatenate(rows)
        difference = table[:, 2] - table[:, 1]
        return table[np.lexsort((table[:, 1], difference, abs(difference)))]

    def height(self, ring: np.ndarray) -> np.ndarray:
        """A ring's distance from the scanner's centre, along the first axis of the image."""
        return (ring - (self.rings - 1) / 2) * self.ring_spacing

    def _transaxial(self) -> RingScanner | ParallelScanner:
        if self.bin_size is None:
            return RingScanner(self.radius, self.detectors, self.bins, self.gap_period)
        check_length("radius", self.radius)
        check_count(self.detectors, "detectors")
        return ParallelScanner(self.detectors // 2, self.bins, self.bin_size)

    def lines(self) -> tuple[np.ndarray, np.ndarray]:
        """Angle φ and offset s as for `RingScanner.lines`, each `(views, mashing, bins)`.

        Lines run along (sin φ, cos φ).
        """
        angle, offset = (part.reshape(self.views, self.mashing, self.bins) for part in self._transaxial().lines())
        return angle + math.radians(self.view_offset), offset

    def live(self) -> np.ndarray:
        """Which of those lines have a crystal at both ends."""
        return self._transaxial().detected().reshape(self.views, self.mashing, self.bins) & (
            abs(self.lines()[1]) < self.radius
        )

    def detected(self) -> np.ndarray:
        """Which bins, `(views, bins)`, have any such line."""
        return np.asarray(self.live().any(1))

    def lines_per_bin(self) -> tuple[np.ndarray, np.ndarray]:
        """The number of lines that each bin sums, as two factors: `(planes, 1, 1)` and `(views, bins)`."""
        return np.bincount(self.ring_pairs()[:, 0])[:, None, None], self.live().sum(1)

    def endpoints(self, plane: Any, view: Any, bin: Any) -> tuple[np.ndarray, np.ndarray]:
        """`start` and `end` for `LineProjector`, each `(n, 3)`, of the bins with these indices.

        A bin that sums several lines gets their mean. For an exact list of events, take span 1 and no mashing.
        """
        planes, *rings = self.ring_pairs().T
        heights = [np.bincount(planes, self.height(ring)) / np.bincount(planes) for ring in rings]
        angle, offset = (part.mean(1) for part in self.lines())
        half, ends = np.sqrt(np.maximum(self.radius**2 - offset**2, 0)), []
        for height, along in zip(heights, (-half, half), strict=True):
            across = (along * np.sin(angle) - offset * np.cos(angle), along * np.cos(angle) + offset * np.sin(angle))
            parts = [height.astype("f4")[plane], *(part.astype("f4")[view, bin] for part in across)]
            ends.append(np.stack(np.broadcast_arrays(*parts), -1))
        return ends[0], ends[1]
