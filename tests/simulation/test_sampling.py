import math

import pytest
import torch
from scipy.spatial import KDTree

from jointrecon_torch.simulation import radial_trajectory, sampling_mask, spiral_trajectory


@pytest.mark.parametrize("shape", [(32, 32), (63, 90), (272, 272), (3, 50, 47)])
@pytest.mark.parametrize(("name", "share"), [("full", 1), ("half", 0.5), ("spokes", 0.105), ("spiral", 0.133)])
def test_masks_have_the_papers_share_and_the_centre(name, share, shape):
    mask = sampling_mask(name, shape)
    assert (mask.shape, mask.dtype) == (shape, torch.bool)
    assert float(mask.float().mean()) == pytest.approx(share, abs=0.02)
    assert mask[tuple(n // 2 for n in shape)]


@pytest.mark.parametrize(
    ("shape", "make", "largest_gap"),
    [
        ((32, 32), lambda shape: radial_trajectory(shape, 51), 0.6),
        ((32, 32), lambda shape: radial_trajectory(shape, 55, golden_angle=True), 0.8),
        ((32, 32), lambda shape: spiral_trajectory(shape, 4), 0.6),
        ((12, 12, 12), lambda shape: radial_trajectory(shape, 226), 0.9),
        ((12, 12, 12), lambda shape: radial_trajectory(shape, 226, golden_angle=True), 1.0),
        ((5, 16, 16), lambda shape: spiral_trajectory(shape, 2), 0.6),
    ],
)
def test_trajectories_at_the_nyquist_rate_cover_k_space(shape, make, largest_gap):
    trajectory = make(shape).reshape(-1, len(shape))
    assert 0.99 * math.pi < trajectory.abs().max() < 1.0001 * math.pi
    grid = torch.cartesian_prod(*(torch.arange(n) - n // 2 for n in shape)).float()
    inside = grid[grid.norm(dim=1) < shape[-1] / 2 - 1]
    gaps, _ = KDTree(trajectory * torch.tensor(shape) / (2 * math.pi)).query(inside)
    assert gaps.max() < largest_gap


def test_undersampling_shortens_a_spiral():
    full, sparse = (spiral_trajectory((64, 64), 2, undersampling=factor).shape[1] for factor in (1, 3))
    assert full / sparse == pytest.approx(3, rel=0.05)


def test_refuses_bad_input():
    with pytest.raises(ValueError, match="spokes"):
        sampling_mask("radial", (8, 8))
    with pytest.raises(ValueError, match="positive whole number"):
        radial_trajectory((8, 8), 0)
