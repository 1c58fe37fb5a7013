"""What centred k-space looks like: along each of its axes, the energy peaks at index n // 2."""

import torch
from torch import Tensor

from jointrecon_torch._core.tensors import safe_divide, squared_magnitude

_PEAK = 3.0
"""Coils, slices and real or imaginary parts seldom differ in their energy by this factor."""

_PLAIN_PEAK = 10.0
"""For a verdict on an axis that is known to be k-space. There the centre stands out a hundredfold or more."""


def energies(kspace: Tensor) -> list[Tensor]:
    """For each axis, the mean squared magnitude of the measured entries at each index."""
    squares = squared_magnitude(safe_divide(kspace, kspace.abs().max()))

    def sums(values: Tensor, axis: int) -> Tensor:
        return values.movedim(axis, 0).reshape(values.shape[axis], -1).sum(1)

    return [safe_divide(sums(squares, axis), sums(squares > 0, axis)).cpu() for axis in range(kspace.ndim)]


def is_centred(energy: Tensor) -> bool:
    """Whether the axis looks like centred k-space. Three entries or fewer do not tell."""
    outer = (torch.arange(size := len(energy), device="cpu") - size // 2).abs() > size / 4
    return size > 3 and bool(_central(energy) > _PEAK * energy[outer].max())


def displaced_peak(energy: Tensor) -> int | None:
    """Where the centre of k-space plainly lies, if not in the middle."""
    size, peak = len(energy), int(energy.argmax())
    far = abs(peak - size // 2) > max(2, size / 10)
    return peak if far and energy[peak] > _PLAIN_PEAK * max(_central(energy), _typical(energy)) else None


def centring_doubt(energy_by_axis: list[Tensor]) -> str | None:
    peaks = [displaced_peak(energy) for energy in energy_by_axis]
    if all(peak is None for peak in peaks):
        return None
    middle = tuple(len(energy) // 2 for energy in energy_by_axis)
    found = tuple(centre if peak is None else peak for peak, centre in zip(peaks, middle, strict=True))
    return (
        f"K-space is not centred: it peaks at index {found}, not {middle}. Apply fftshift to it and to its mask, or "
        "pad a partial echo with zeros."
    )


def _central(energy: Tensor) -> Tensor:
    reach = len(energy) >= 16  # Echoes are often a sample off.
    return energy[len(energy) // 2 - reach : len(energy) // 2 + reach + 1].max()


def _typical(energy: Tensor) -> Tensor:
    others = torch.cat([energy[: len(energy) // 2], energy[len(energy) // 2 + 1 :]])
    return others[others > 0].median() if others.any() else others.sum()
