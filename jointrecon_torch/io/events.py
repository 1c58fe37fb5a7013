"""What every list-mode file offers."""

import math
from abc import ABC, abstractmethod
from dataclasses import dataclass
from pathlib import Path
from typing import Literal, NamedTuple

import numpy as np

from jointrecon_torch.io.placement import Placement
from jointrecon_torch.io.request import Refusal, Request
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
    """

    path: Path
    scanner: CylindricalScanner | None
    placement: Placement
    start: float
    duration: float
    prompts: int
    delayeds: int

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
        return f"{counts}\nTime (s): from {self.start:g} to {self.start + self.duration:g}"


def time_window(request: Request) -> tuple[float, float]:
    """The caller's start and stop, in ms. The start belongs to the window, and the stop does not."""
    window = []
    for name, default in (("start", 0.0), ("stop", math.inf)):
        given = request.choices.pop(name, default)
        try:
            seconds = float(given)
        except (TypeError, ValueError):
            seconds = math.nan
        if not seconds >= 0:
            raise Refusal(f"{name} must be a time in seconds from 0 up, such as 1.5, not {given!r}.")
        window.append(round(seconds * 1000, 6))  # 1.1 s is 1100 ms, and not a hair more.
    if window[0] >= window[1]:
        raise Refusal(f"stop, {window[1] / 1000:g} s, must come after start, {window[0] / 1000:g} s.")
    return window[0], window[1]


def covered(
    request: Request, window: tuple[float, float], times: tuple[float, float] | None, ended: bool
) -> tuple[float, float]:
    """The start and the duration in seconds.

    Args:
        window: What the caller asked for, in ms.
        times: The beginning and the end of what the file has of it, in ms. None if it has nothing.
        ended: Whether the file has nothing later.
    """
    if times is None:
        span = f"from {window[0] / 1000:g} s on" + (f" to {window[1] / 1000:g} s" if window[1] < math.inf else "")
        raise Refusal(f"it has no events {span}. `jointrecon info` without a window shows the times that it has.")
    if ended and times[1] < window[1] < math.inf:
        request.notices.append(f"it ends at {times[1] / 1000:g} s, before the stop at {window[1] / 1000:g} s.")
    return times[0] / 1000, (times[1] - times[0]) / 1000
