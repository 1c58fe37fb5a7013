"""The simulated multi-coil scans that `peers_mri.py` and `peers_gradient.py` give to every library."""

from dataclasses import dataclass, field

import torch
from torch import Tensor

import jointrecon_torch as jr
from jointrecon_torch.simulation import brain_phantom, gaussian_data, radial_trajectory

SIZE, COILS, SPOKES, NOISE = 256, 8, 64, 0.02
SHAPE = (SIZE, SIZE)


@dataclass
class Scan:
    """Has a `mask` or a `trajectory` in radians. `kspace` is `(coils, ...)`, scaled as the unitary FFT."""

    truth: Tensor
    coils: Tensor
    mask: Tensor | None = None
    trajectory: Tensor | None = None
    norm_given: bool = True
    """Whether the peers may rely on the scale of `density`, or have to measure it."""
    kspace: Tensor = field(init=False)
    _densities: dict[float, Tensor] = field(default_factory=dict)

    def __post_init__(self) -> None:
        self.kspace = gaussian_data(self.operator(), self.truth, NOISE)

    def operator(self) -> jr.LinearOperator:
        if self.trajectory is None:
            return jr.CartesianMRI(self.mask, self.coils)
        return jr.NonCartesianMRI(self.trajectory, SHAPE, "radians", self.coils)

    def density(self, power: float = 1.0) -> Tensor:
        """A power of the ramp, scaled to ‖Kᴴ d K‖ = 1. It is kept, so timed runs get it for free."""
        if self.trajectory is None:
            return torch.ones(())
        if power not in self._densities:
            ramp = self.trajectory.norm(dim=-1).clamp(torch.pi / (4 * SIZE), 2 * SPOKES / SIZE) ** power
            operator = self.operator()
            x = self.truth + torch.randn(SHAPE, generator=torch.Generator().manual_seed(0))
            for _ in range(15):
                x = operator.adjoint(ramp * operator(x / x.norm()))
            self._densities[power] = ramp / x.norm()
        return self._densities[power]

    def error(self, image: Tensor) -> float:
        """Relative to the complex truth, over the whole image."""
        return float((image.reshape(SHAPE) - self.truth).norm() / self.truth.norm())


def simulate(sampling: str) -> Scan:
    """The built-in phantom with a smooth phase, seen by a ring of coils."""
    axis = torch.linspace(-1, 1, SIZE)
    position = torch.complex(*torch.meshgrid(axis, axis, indexing="ij"))
    truth = brain_phantom(SHAPE).mri * torch.exp(1j * (position.real + position.imag**2))
    centres = 1.5 * torch.exp(2j * torch.pi * torch.arange(COILS) / COILS).reshape(-1, 1, 1)
    coils = centres / (position - centres)  # The field of a straight wire.
    coils = coils / torch.linalg.vector_norm(coils, dim=0)
    if sampling == "radial":
        return Scan(truth, coils, trajectory=radial_trajectory(SHAPE, SPOKES).float())
    lines = torch.arange(SIZE) - SIZE // 2
    return Scan(truth, coils, mask=((lines % 4 == 0) | (lines.abs() < 12))[:, None].repeat(1, SIZE))
