"""Noise that neighbouring voxels share."""

import numpy as np
import pytest
import torch
from scipy.ndimage import gaussian_filter

import jointrecon_torch as jr
from jointrecon_torch.model.correlation import correlation_of
from jointrecon_torch.model.noise import Noise
from jointrecon_torch.model.withheld import split
from tests.solvers.problems import blocks, relative_error, steps


def filtered_noise(shape, width, deviation):
    noise = gaussian_filter(np.random.default_rng(0).normal(size=shape), width, mode="wrap")
    return torch.from_numpy(deviation * noise / noise.std())


@pytest.mark.parametrize(("shape", "widths"), [((150, 150), (1.5, 1.5)), ((30, 50, 50), (0.8, 1.3, 1.3))])
def test_width_and_variance_are_found(shape, widths):
    blur = jr.GaussianBlur(shape, [2.355 * width for width in widths])
    found = correlation_of(10 + filtered_noise(shape, widths, 0.5), blur, 1.0)
    assert found.widths == pytest.approx(widths, rel=0.15)
    assert found.variance**0.5 == pytest.approx(0.5, rel=0.3)


@pytest.mark.parametrize("deviation", [0.0, 0.3])
def test_white_noise_and_none_are_not_taken_for_it(deviation):
    image = blocks((90, 90), 0) + deviation * torch.randn(90, 90)
    assert Noise(jr.Channel(jr.Identity((90, 90)), jr.Gaussian(image)), torch.tensor(True)).correlations == [None]


def test_white_noise_that_spares_the_air_is_measured_in_the_object():
    image = torch.nn.functional.pad(10 + torch.randn(60, 60), (30, 30, 30, 30))
    noise = Noise(jr.Channel(jr.Identity((120, 120)), jr.Gaussian(image)), torch.tensor(True))
    assert 0.6 < noise.effective_dispersion < 2


def test_the_two_parts_of_a_split_have_independent_noise():
    channel = jr.Channel(jr.GaussianBlur((200, 200), 3.5), jr.Gaussian(10 + filtered_noise((200, 200), 1.5, 0.5)))
    parts = split(channel, Noise(channel, torch.tensor(True)), 0.25)
    assert abs(np.corrcoef([part.data.flatten() for part in parts])[0, 1]) < 0.15


def test_the_automatic_run_lowers_the_error_of_a_smooth_noisy_image():
    truth, blur = blocks((60, 60), 0), jr.GaussianBlur((60, 60), 4.0)
    image = blur(truth) + filtered_noise((60, 60), 1.4, 0.4)
    result = jr.coupled_bregman(jr.Channel(blur, jr.Gaussian(image)), solver=steps(8, 6))
    assert result.status == "automatic"
    assert relative_error(result.images[0], truth) < 0.7 * relative_error(image, truth)
