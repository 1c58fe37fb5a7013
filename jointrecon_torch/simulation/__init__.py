"""Phantoms, sampling patterns and noise, for experiments with a known truth."""

from jointrecon_torch.simulation.brain import brain_phantom
from jointrecon_torch.simulation.labels import phantom_from_labels
from jointrecon_torch.simulation.noise import gaussian_data, poisson_data
from jointrecon_torch.simulation.phantom import Phantom
from jointrecon_torch.simulation.sampling import radial_trajectory, sampling_mask, spiral_trajectory

__all__ = [
    "Phantom",
    "brain_phantom",
    "gaussian_data",
    "phantom_from_labels",
    "poisson_data",
    "radial_trajectory",
    "sampling_mask",
    "spiral_trajectory",
]
