import numpy as np
import pytest
import torch
from skimage.metrics import structural_similarity
from torch.testing import assert_close
from torch.utils.data import DataLoader

import jointrecon_torch as jr
from tests.learning.cases import QUICK, SHAPE, case, model, network


def loss(module, subject):
    return -subject.ssim(module(subject).images).sum()


def test_starts_as_the_function_does():
    subject, ramp = case(0), torch.linspace(0.1, 0.9, SHAPE[1]).expand(SHAPE)
    given = {"alpha": (jr.Schedule([1.0, 2.0]), 9.0), "own_weight": (ramp, 0.7)}
    expected = jr.coupled_bregman(subject.channels, **given, **QUICK).images
    assert_close(model(**given)(subject).images, expected, rtol=1e-5, atol=1e-5)
    untrained = model(**given, network=jr.MapNetwork(2))
    assert_close(untrained(subject).images, expected, rtol=1e-5, atol=1e-5)


def test_starts_from_the_automatic_choices():
    subject = case(0)
    result = jr.coupled_bregman(subject.channels, **QUICK)
    assert_close(jr.CoupledBregman(**result.parameters)(subject).images, result.images, rtol=1e-4, atol=1e-4)


def test_knots_are_joined_linearly_in_log_alpha():
    module = model(alpha=(jr.Schedule([1.0, 1.0, 1.0, 1.0, 16.0]), 1.0), iterations=5, knots=2)
    assert module.arguments()["alpha"][0].values.tolist() == pytest.approx([1, 2, 4, 8, 16])


@pytest.mark.parametrize("start", [0.0, 1.0])
def test_a_weight_at_an_end_is_exact_and_can_leave_it(start):
    module = model(start)
    assert module.summary()["own_weight"] == [start, start]
    optimiser = torch.optim.Adam(module.parameters(), 0.5)
    for target, steps in ((2 * start - 0.5, 5), (0.5, 5)):  # First outwards, which must not trap it.
        for _ in range(steps):
            optimiser.zero_grad()
            (module.arguments()["own_weight"][0] - target).square().backward()
            optimiser.step()
    assert 0.03 < module.summary()["own_weight"][0] < 0.97


def test_the_solver_gives_a_gradient_at_the_ends():
    module = model((0.0, 1.0))
    slopes = [torch.autograd.grad(s * loss(module, case(0)), list(module.own_weight)) for s in (1, -1)]
    assert all((up - down).abs() > 1e-6 for up, down in zip(*slopes, strict=True))


def test_no_step_leaves_the_ranges():
    module = model()
    for value in (-1e6, 1e6):
        for parameter in module.parameters():
            parameter.data.fill_(value)
        summary = module.summary()
        assert all(0 < alpha < np.inf for alpha in summary["alpha"])
        assert summary["own_weight"] == [float(value > 0)] * 2


def test_gradients_match_central_differences():
    module, subject = model(knots=2, network=network(), gradient="exact"), case(0)
    loss(module, subject).backward()
    for parameter in (module.alpha[0], module.own_weight[1], module.network.first.weight):
        values = []
        for step in (1e-6, -2e-6):
            parameter.data.view(-1)[1] += step
            values.append(loss(module, subject).item())
        parameter.data.view(-1)[1] += 1e-6
        assert parameter.grad.view(-1)[1].item() == pytest.approx((values[0] - values[1]) / 2e-6, rel=1e-3)


def test_frozen_parameters_get_neither_gradient_nor_maps():
    module, subject = model((0.5, 1.0), frozen=["alpha", "own_weight.1"], network=network()), case(0)
    loss(module, subject).backward()
    assert [p.grad is None for p in (*module.alpha, *module.own_weight)] == [True, True, False, True]
    learned, frozen = module.arguments(subject.channels)["own_weight"]
    assert learned.std() > 0
    assert frozen.tolist() == 1


def test_maps_ignore_the_scale_of_the_data():
    module = model(network=network())
    assert_close(*(module.arguments(case(0, scale).channels)["alpha"] for scale in (1, 1e4)))


def test_state_dict_and_to(device):
    first, second = model(0.2, knots=2, network=network(1)), model(0.9, knots=2, network=network(2))
    second.load_state_dict(first.state_dict())
    images = second.to(device, torch.float32)(case(0).to(device, torch.float32)).images
    assert images[0].dtype == torch.float32
    assert_close(images[0].cpu().double(), first(case(0)).images[0], rtol=1e-3, atol=1e-3)


def test_a_batch_from_a_data_loader_equals_its_cases():
    module, cases = model(knots=2, network=network()), [case(seed, seed + 1) for seed in range(3)]
    (batch,) = DataLoader(cases, batch_size=3, collate_fn=jr.Case.stack)
    assert_close(batch.ssim(module(batch).images), torch.stack([c.ssim(module(c).images) for c in cases]))


def test_a_case_scores_as_scikit_image_does():
    subject = case(0)
    partial = jr.Case(subject.channels, [None, subject.truths[1].numpy()], data_ranges=2.0)
    image, truth = subject.channels[1].data, subject.truths[1]
    expected = structural_similarity(
        image.numpy(), truth.numpy(), data_range=2.0, gaussian_weights=True, use_sample_covariance=False
    )
    assert partial.ssim([image, image]).tolist() == pytest.approx([expected])


def test_one_channel_with_and_without_a_prior():
    subject, module = case(0), model(0.4, alpha=2.0)
    pet, prior = subject.channels[0], subject.truths[1]
    for priors, own in (([], 1.0), ([prior], 0.4)):
        expected = jr.coupled_bregman(pet, 2.0, own, priors=priors, **QUICK).images
        found = module(jr.Case(pet, subject.truths[0], priors=priors)).images
        assert_close(found, expected, rtol=1e-5, atol=1e-5)


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: model(1.5), r"in \[0, 1\]"),
        (lambda: model(alpha=(0.0, 1.0)), "above 0"),
        (lambda: model(None), "needs a start"),
        (lambda: model(frozen="beta"), "Cannot freeze 'beta'"),
        (lambda: model(itertions=3), "itertions"),
        (lambda: model()(case(0).channels[:1]), "2 channels, but got 1"),
        (lambda: model(network=torch.nn.Conv2d(2, 2, 1))(case(0)), r"to \(1, 4, 14, 13\)"),
        (lambda: jr.Case(case(0).channels, [torch.ones(3, 3), None]), r"\(3, 3\)"),
    ],
)
def test_bad_input_is_named(make, message):
    with pytest.raises((ValueError, TypeError), match=message):
        make()


def test_the_progress_bar_serves_two_runs(capsys):
    bar = jr.progress_bar(3)
    for _ in range(2):
        model()(case(0), callback=bar)
        assert "3/3" in capsys.readouterr().err
