"""What every list-mode file offers."""

from abc import ABC, abstractmethod
from dataclasses import dataclass, field
from pathlib import Path
from typing import Literal, NamedTuple

import numpy as np

from jointrecon_torch.data.acquisition import Acquisition
from jointrecon_torch.data.placement import Placement
from jointrecon_torch.operators.pet.cylinder import CylindricalScanner

Kind = Literal["prompts", "delayeds"]


class Lines(NamedTuple):
    """The arguments of the same names of `LineProjector`, in float32.

    Attributes:
        start, end: (n, 3), in mm from the scanner's centre, along the rings, the rows and the columns.
        tof_offset, tof_fwhm: (n,), in mm; the offset from the line's middle towards `end`. None without time of flight.
    """

    start: np.ndarray
    end: np.ndarray
    tof_offset: np.ndarray | None = None
    tof_fwhm: np.ndarray | None = None


@dataclass(frozen=True, eq=False)
class Events(ABC):
    """The coincidences of a list-mode file within a time window: `SiemensEvents` or `PetsirdEvents`.

    It holds none of them. Each method goes through the file again, piece by piece, and keeps the file's order.

    Attributes:
        path: The file of the events.
        scanner: Of span 1. None for PETSIRD, whose detectors may lie anywhere.
        placement: Where the patient lies.
        start, duration: Of the part of the window that the file covers, in seconds on the file's clock.
        prompts, delayeds: Their numbers in the window.
        acquisition: The window's times and singles, the tracer, and the energy window.
    """

    path: Path
    scanner: CylindricalScanner | None
    placement: Placement
    start: float
    duration: float
    prompts: int
    delayeds: int
    acquisition: Acquisition = field(default_factory=Acquisition, kw_only=True)

    @abstractmethod
    def lines(self, kind: Kind = "prompts") -> Lines:
        """The line of each event."""

    def _count(self, kind: Kind) -> int:
        if kind not in ("prompts", "delayeds"):
            raise ValueError(f'kind must be "prompts" or "delayeds", not {kind!r}.')
        return self.prompts if kind == "prompts" else self.delayeds

    def _check_unchanged(self, kind: Kind, found: int) -> None:
        if found != self._count(kind):
            raise ValueError(f"{self.path}: it has changed since it was opened. Read it again.")

    def __str__(self) -> str:
        counts = f"List mode: {self.prompts:,} prompts and {self.delayeds:,} delayeds"
        times = f"Time (s): from {self.start:g} to {self.start + self.duration:g}"
        return "\n".join([counts, times, *self.acquisition.lines()])
