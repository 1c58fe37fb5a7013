"""The guard, contrast transfer and the polish."""

import pickle

import numpy as np
import pytest
import torch

import jointrecon_torch as jr
from jointrecon_torch.model.fingerprint import fingerprint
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
    assert not plain.disagreement and not guarded.warnings
    assert abs((plain.images[0] - truth)[lesion].mean()) > 0.7 * abs(level)
    assert abs((guarded.images[0] - truth)[lesion].mean()) < 0.4 * abs(level)


def test_without_a_lesion_the_guard_changes_nothing():
    channel, prior, _, _ = scene((54, 54), 0.0)
    guarded = reconstruct(channel, prior, guard=True)
    assert not guarded.disagreement[0].any()
    assert relative_error(guarded.images[0], reconstruct(channel, prior).images[0]) < 1e-3


GRADED = jr.Guard(graded=True)


@pytest.mark.parametrize(("shape", "voxel_size"), [((54, 54), 1.0), ((15, 30, 30), (2.0, 1.0, 1.0))])
def test_the_graded_guard_yields_by_degrees(shape, voxel_size):
    yields = []
    for level in (0.0, 1.0, 4.0):
        channel, prior, truth, lesion = scene(shape, level, voxel_size)
        options = {"iterations": 12, "voxel_size": voxel_size}
        plain = reconstruct(channel, prior, **options)
        graded = reconstruct(channel, prior, guard=GRADED, resume=plain.state, **options)
        yields.append(graded.disagreement[0][lesion].mean())
        assert relative_error(graded.images[0], truth) < max(relative_error(plain.images[0], truth), 0.03)
    assert yields[0] < yields[1] < yields[2] and yields[2] > 0.9
    assert abs((graded.images[0] - truth)[lesion].mean()) < 0.3 * level < abs((plain.images[0] - truth)[lesion].mean())


def test_the_old_guard_says_so_if_smooth_structures_defeat_it_and_the_graded_one_restores_them():
    prior, blur, wave = blocks((54, 54), 3).float(), jr.GaussianBlur((54, 54), 3.0), torch.sin(torch.arange(54) / 2)
    truth = 12 - prior + 2 * wave * wave[:, None]
    channel = jr.Channel(blur, jr.Gaussian(blur(truth) + 0.2 * torch.randn(54, 54)))
    old, graded = (reconstruct(channel, prior, guard=guard, iterations=12) for guard in (jr.Guard(start=5), GRADED))
    assert "guard" in old.warnings[0] and not graded.warnings
    polished = reconstruct(channel, prior, guard=jr.Guard(start=5), iterations=8, polish=jr.Polish(0.1, 2))
    assert not any("guard" in warning for warning in polished.warnings)
    assert relative_error(graded.images[0], truth) < 0.7 * relative_error(old.images[0], truth)


def test_the_graded_guard_is_recorded_resumed_and_the_same_in_a_batch():
    channel, prior, _, _ = scene((18, 18), 3.0)
    whole, part = (reconstruct(channel, prior, guard=GRADED, iterations=count) for count in (4, 2))
    resumed = reconstruct(channel, prior, guard=GRADED, iterations=4, resume=part.state)
    again = jr.coupled_bregman(channel, **{"priors": [prior], **whole.parameters})
    assert torch.equal(resumed.images[0], whole.images[0]) and torch.equal(again.images[0], whole.images[0])
    batch = jr.Channel(channel.operator, jr.Gaussian(torch.stack([3 * channel.data.flip(0), channel.data])))
    assert relative_error(reconstruct(batch, prior, guard=GRADED, iterations=4).images[0][1], whole.images[0]) < 1e-3


def test_the_graded_guard_restores_a_complex_image_and_passes_gradients():
    _, prior, truth, lesion = scene((36, 36), 4.0)
    operator, alpha = jr.CartesianMRI(torch.ones(36, 36, dtype=torch.bool)), torch.tensor(0.1, requires_grad=True)
    data = (operator(1j * truth) + 0.4 * torch.randn(36, 36, dtype=torch.cfloat)).requires_grad_()
    channel = jr.Channel(operator, jr.Gaussian(data))
    found = (
        reconstruct(channel, prior, guard=GRADED, iterations=4, alpha=[alpha], gradient="damped")
        .images[0][lesion]
        .imag.mean()
    )
    assert found.item() == pytest.approx(truth[lesion].mean(), abs=1)
    to_alpha, to_data = torch.autograd.grad(found, (alpha, data))
    # More in the lesion's data comes through nearly in full, which only the correction lets it.
    assert (to_data.conj() * operator(1j * lesion)).real.sum() > 0.6
    assert to_alpha.isfinite() and to_alpha != 0


def test_a_guard_from_before_the_option_is_the_same_guard():
    old = jr.Guard()
    del vars(old)["graded"]
    assert pickle.loads(pickle.dumps(old)) == jr.Guard()
    assert fingerprint(old) == fingerprint(jr.Guard()) != fingerprint(GRADED)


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
    assert not transferred.warnings


def test_transfer_says_so_if_intensity_does_not_tell_the_uptake():
    prior, blur = blocks((24, 24), 3).float(), jr.GaussianBlur((24, 24), 2.0)
    truths = 20 * (12 - prior) * torch.stack([torch.ones(24), torch.linspace(0.5, 1.5, 24)])[:, None]
    channel = jr.Channel(blur, jr.Poisson(torch.poisson(blur(truths))), True, "pet")
    (warning,) = reconstruct(channel, prior, transfer=True, iterations=2).warnings
    assert "transfer has failed for pet in case 1" in warning


def test_the_polish_converges_to_directional_tv():
    channel, prior, _, _ = scene((15, 15), 0.0)
    polished = reconstruct(channel, prior, polish=jr.Polish(2.0, 28), solver=steps(10, 10))
    expected = jr.baselines.directional_tv(channel, alpha=2.0, priors=[prior], iterations=60)
    assert relative_error(polished.images[0], expected.images[0]) < 1e-3
    assert polished.history[0][-1].gap < 1e-3
    assert not polished.warnings


def test_a_polish_that_the_data_contradict_says_so():
    channel, prior, _, _ = scene((36, 36), 8.0, noise=0.2)
    warnings = reconstruct(channel, prior, polish=jr.Polish(0.02, 3), iterations=5).warnings
    assert any("polish" in warning for warning in warnings)


def test_a_polish_needs_iterations_to_take():
    with pytest.raises(ValueError, match="fewer iterations"):
        reconstruct(*scene((18, 18), 0.0)[:2], polish=jr.Polish(2.0, 30))
