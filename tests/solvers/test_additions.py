"""The guard, contrast transfer and the polish."""

import numpy as np
import pytest
import torch

import jointrecon_torch as jr
from tests.solvers.problems import blocks, relative_error, steps


def scene(shape, level, voxel_size=1.0, noise=0.4):
    """A blurred, noisy image with a lesion that its prior lacks: the channel, the prior, the truth, the lesion."""
    prior, sizes = blocks(shape, 3).float(), np.broadcast_to(voxel_size, len(shape))
    offsets = np.indices(shape).T - np.array(shape) // 2
    lesion = torch.from_numpy((np.linalg.norm(offsets * sizes, axis=-1) <= 3).T)
    truth, blur = 12 - prior + level * lesion, jr.GaussianBlur(shape, 3.0, voxel_size)
    return jr.Channel(blur, jr.Gaussian(blur(truth) + noise * torch.randn(shape))), prior, truth, lesion


def reconstruct(channel, prior, **options):
    options = {"alpha": 0.1, "own_weight": 0.05, "iterations": 30, "solver": steps(4, 8), **options}
    return jr.coupled_bregman(channel, priors=[prior], **options)


@pytest.mark.parametrize(
    ("shape", "voxel_size", "level"),
    [((54, 54), 1.0, 3.0), ((54, 54), 1.0, -3.0), ((15, 30, 30), (2.0, 1.0, 1.0), 3.0)],
)
def test_the_guard_finds_and_restores_what_the_prior_lacks(shape, voxel_size, level):
    channel, prior, truth, lesion = scene(shape, level, voxel_size)
    plain, guarded = (reconstruct(channel, prior, guard=g, voxel_size=voxel_size) for g in (None, jr.Guard(start=10)))
    found = guarded.disagreement[0]
    assert found[lesion].mean() > 0.9
    assert found.mean() < 0.15
    assert not plain.disagreement
    assert abs((plain.images[0] - truth)[lesion].mean()) > 0.7 * abs(level)
    assert abs((guarded.images[0] - truth)[lesion].mean()) < 0.4 * abs(level)


def test_without_a_lesion_the_guard_changes_nothing():
    channel, prior, _, _ = scene((54, 54), 0.0)
    guarded = reconstruct(channel, prior, guard=True)
    assert not guarded.disagreement[0].any()
    assert relative_error(guarded.images[0], reconstruct(channel, prior).images[0]) < 1e-3


def test_a_guard_that_would_never_look_says_so(caplog):
    reconstruct(*scene((18, 18), 0.0)[:2], guard=True, iterations=2)
    assert "never looks" in caplog.text


def test_transfer_restores_structures_too_fine_for_the_data():
    tissues = torch.randint(3, (24, 24)).repeat_interleave(2, 0).repeat_interleave(2, 1)
    ramp = torch.linspace(0.9, 1.1, 48)
    truth, blur = torch.tensor([1.0, 8.0, 3.0])[tissues] * ramp, jr.GaussianBlur((48, 48), 4.0)
    channel = jr.Channel(blur, jr.Gaussian(blur(truth) + 0.3 * torch.randn(48, 48)))
    plain, transferred = (reconstruct(channel, tissues.float(), alpha=0.5, transfer=t) for t in (False, True))
    assert relative_error(transferred.images[0], truth) < 0.5 * relative_error(plain.images[0], truth)


def test_the_polish_converges_to_directional_tv():
    channel, prior, _, _ = scene((15, 15), 0.0)
    polished = reconstruct(channel, prior, polish=jr.Polish(2.0, 28), solver=steps(10, 10))
    expected = jr.baselines.directional_tv(channel, alpha=2.0, priors=[prior], iterations=60)
    assert relative_error(polished.images[0], expected.images[0]) < 1e-3
    assert polished.history[0][-1].gap < 1e-3


def test_a_polish_needs_iterations_to_take():
    with pytest.raises(ValueError, match="fewer iterations"):
        reconstruct(*scene((18, 18), 0.0)[:2], polish=jr.Polish(2.0, 30))
