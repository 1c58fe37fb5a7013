from dataclasses import replace

import numpy as np
import pytest
import torch
from skimage.restoration import denoise_tv_chambolle

import jointrecon_torch as jr
from tests.solvers.problems import blocks, pet_mri, relative_error, steps

SETTINGS = {"alpha": (0.5, 8.0), "own_weight": (0.2, 0.7), "iterations": 4, "solver": steps(4, 5)}


def run(channels, **changes):
    return jr.coupled_bregman(channels, **{**SETTINGS, **changes})


def with_data(channel, data):
    return replace(channel, fidelity=type(channel.fidelity)(data))


def denoising(image):
    return jr.Channel(jr.Identity(image.shape), jr.Gaussian(image))


def test_one_channel_is_bregman_tv():
    """Against its known form for denoising: add the residual back to the data, and denoise again."""
    noisy = blocks((9, 8), 0) + 0.3 * torch.randn(9, 8)
    data = noisy.numpy()
    for _ in range(3):
        expected = denoise_tv_chambolle(data, weight=1 / 1.5, eps=0, max_num_iter=3000)
        data = data + noisy.numpy() - expected
    result = jr.coupled_bregman(denoising(noisy), 1.5, iterations=3, solver=steps(100, 15))
    assert relative_error(result.images[0], torch.from_numpy(expected)) < 1e-3


@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
@pytest.mark.parametrize(("pet_factor", "mri_factor"), [(1e-6, 1e6), (1e6, 1e-6)])
def test_scale_invariance(dtype, pet_factor, mri_factor):
    (pet, mri), _ = pet_mri(dtype=dtype)
    scaled = [with_data(pet, pet_factor * pet.data), with_data(mri, mri_factor * mri.data)]
    result, reference = run(scaled, alpha=(0.5, 8.0 / mri_factor)), run([pet, mri])
    for image, factor, expected in zip(result.images, (pet_factor, mri_factor), reference.images, strict=True):
        assert image.dtype == dtype
        assert relative_error(image / factor, expected) < 1e3 * torch.finfo(dtype).eps
    assert float(result.history[0][-1].gap) == pytest.approx(float(reference.history[0][-1].gap), rel=1e-2)


def test_the_order_of_the_channels_does_not_matter_and_inputs_stay():
    channels, _ = pet_mri()
    field = torch.full((2, 16, 16), 0.5, dtype=torch.float64)
    inputs = [field, *(channel.data for channel in channels)]
    before = [tensor.clone() for tensor in inputs]
    forward = run(channels, initial_subgradients=(field, None))
    backward = run(channels[::-1], alpha=(8.0, 0.5), own_weight=(0.7, 0.2), initial_subgradients=(None, field))
    torch.testing.assert_close(forward.images, backward.images[::-1], rtol=0, atol=0)
    torch.testing.assert_close(inputs, before, rtol=0, atol=0)


def test_each_case_of_a_batch_equals_its_single_run():
    cases = [pet_mri(seed=seed)[0] for seed in range(3)]
    cases[1] = [with_data(channel, 50 * channel.data) for channel in cases[1]]
    batch = [with_data(group[0], torch.stack([c.data for c in group])) for group in zip(*cases, strict=True)]
    alphas = torch.tensor([0.2, 0.5, 1.0], dtype=torch.float64)
    together = run(batch, alpha=(alphas[:, None, None], 8.0))
    for index, case in enumerate(cases):
        single = run(case, alpha=(alphas[index], 8.0))
        torch.testing.assert_close([image[index] for image in together.images], list(single.images))
        torch.testing.assert_close(together.subgradients[0][index], single.subgradients[0])


def test_flat_maps_and_schedules_equal_numbers():
    channels, _ = pet_mri()
    maps = run(
        channels,
        alpha=(np.full((16, 16), 0.5), jr.Schedule([8.0, 8.0])),
        own_weight=(np.full((16, 16), 0.2), 0.7),
    )
    torch.testing.assert_close(maps.images, run(channels).images)


def test_a_schedule_changes_the_later_iterations_only():
    channels, _ = pet_mri()
    seen = []
    run(channels, alpha=(jr.Schedule([0.5, 0.5, 5.0]), 8.0), callback=seen.append)
    assert torch.equal(seen[1].images[0], run(channels, iterations=2).images[0])
    assert not torch.allclose(seen[2].images[0], run(channels, iterations=3).images[0])


def test_a_foreign_term_of_weight_0_is_skipped_unless_it_needs_a_gradient():
    channels, _ = pet_mri()
    skipped = run(channels, own_weight=(0.2, 1.0))
    kept = run(channels, own_weight=(0.2, torch.tensor(1.0, requires_grad=True)))
    assert [list(z) for z in skipped.auxiliary] == [[1], []]
    assert [list(z) for z in kept.auxiliary] == [[1], [0]]
    torch.testing.assert_close(kept.images, skipped.images)


def test_a_finished_channel_is_held_and_a_callback_can_stop():
    channels, _ = pet_mri()
    held, stopped = run(channels, iterations=(4, 2)), run(channels, callback=lambda r: r.iterations[0] == 2)
    assert (held.status, held.iterations, [len(h) for h in held.history]) == ("completed", (4, 2), [4, 2])
    assert (stopped.status, stopped.iterations) == ("stopped", (2, 2))
    assert torch.equal(held.images[1], stopped.images[1])


def test_exactly_n_steps():
    calls = []
    operator = jr.LinearOperator.from_functions(lambda x: calls.append(1) or x, lambda y: y, (6,))
    channel, counts = jr.Channel(operator, jr.Gaussian(torch.rand(6))), []
    for count in (10, 25):
        calls.clear()
        jr.coupled_bregman(channel, 1.0, 1.0, 2, solver=jr.PDHG(max_iterations=count, tolerance=None))
        counts.append(len(calls))
    assert counts[1] - counts[0] == 2 * 15


@pytest.mark.parametrize("sign", [1, -1])
def test_a_prior_lends_its_edges_whatever_their_sign(sign):
    truth = blocks((18, 18), 1)
    channel, solver = denoising(truth + torch.randn(18, 18)), steps(10, 15)
    guided = jr.coupled_bregman(channel, 0.5, 0.05, 5, priors=[sign * 100 * blocks((18, 18), 2)], solver=solver)
    alone = [jr.coupled_bregman(channel, 0.5, 1.0, count, solver=solver).images[0] for count in (1, 2, 3, 5)]
    assert relative_error(guided.images[0], truth) < 0.7 * min(relative_error(image, truth) for image in alone)


def test_a_global_phase_turns_one_image_and_leaves_the_other():
    (pet, mri), _ = pet_mri()
    mri, turn = replace(mri, nonnegative=False), np.exp(1.1j)
    plain, turned = run([pet, mri]), run([pet, with_data(mri, turn * mri.data)])
    assert plain.images[1].is_complex()
    torch.testing.assert_close(turned.images, (plain.images[0], turn * plain.images[1]))


def test_a_complex_image_with_a_phase_guides_as_well_as_a_real_one():
    truth, other = blocks((18, 18), 1), blocks((18, 18), 2)
    noisy = denoising(truth + torch.randn(18, 18))
    errors = [
        relative_error(
            run([noisy, denoising(guide)], alpha=(0.5, 10), own_weight=(0.05, own), solver=steps(10, 15)).images[0],
            truth,
        )
        for guide, own in ((other, 1), (other * torch.exp(1j * torch.linspace(1, 2, 18)), 1))
    ]
    assert errors[1] < 1.25 * errors[0]


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"own_weight": (0.5, 1.2)}, r"own_weight of channel 1 must lie in \[0, 1\], not 1.2"),
        ({"own_weight": (float("nan"), 1)}, "not nan"),
        ({"alpha": (0.0, 1.0)}, "above 0"),
        ({"alpha": (1.0, 1.0, 1.0)}, "each of the 2 channels"),
        ({"alpha": (torch.ones(4), 1.0)}, "Schedule"),
        ({"iterations": 0}, "from 1 up"),
        ({"iterations": 2.5}, "whole number"),
        ({"weights": np.eye(2)}, "not both"),
        ({"own_weight": None, "weights": np.ones((2, 2))}, "must be 1"),
        ({"own_weight": None, "weights": np.eye(3)[:2]}, "2 columns"),
        ({"scheme": "icb"}, "'infimal_convolution'"),
        ({"gradient": "dampened"}, "'damped'"),
        ({"solver": 20}, "PDHG"),
        ({"priors": [np.ones((4, 4))]}, "Resample"),
        ({"initial_subgradients": [np.ones((2, 16, 16)), None]}, "at most 1"),
        ({"initial_subgradients": [np.zeros((16, 16)), None]}, r"\(2, 16, 16\)"),
    ],
)
def test_errors_name_the_cause(changes, message):
    with pytest.raises((ValueError, TypeError), match=message):
        run(pet_mri()[0], **changes)


def test_channels_on_different_grids_are_refused():
    with pytest.raises(ValueError, match=r"\(4,\).*\(5,\).*Resample"):
        run([denoising(torch.ones(4)), denoising(torch.ones(5))])
