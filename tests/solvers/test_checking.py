"""The map of significant residuals, and the comparison at equal resolution."""

import numpy as np
import pytest
import torch
from scipy.ndimage import gaussian_filter

import jointrecon_torch as jr
from jointrecon_torch.analysis.comparison import at_equal_resolution, residual_of
from jointrecon_torch.analysis.resolution import matching_width

_SIZE = 4.0


def ball(shape, centre, radius):
    offsets = np.indices(shape).T - (np.array(shape) - 1) / 2 - centre
    return torch.from_numpy((_SIZE * np.linalg.norm(offsets, axis=-1) <= radius).T).float()


def head(shape=(56, 56), counts=4e5, gaps=False):
    """An attenuating head with a bright rim, and its projector."""
    outer = ball(shape, 0, 90)
    truth, factors = 6 * outer - 4 * ball(shape, 0, 60), torch.ones(48, 80)
    if gaps:
        factors = ((torch.arange(48)[:, None] + torch.arange(80)) % 9 > 0) * (0.5 + torch.rand(48, 80))
    geometry = (jr.ParallelScanner(48, 80, _SIZE), shape, _SIZE, 5.0)
    scale = counts / jr.PETProjector(*geometry, factors, 0.0096 * outer)(truth).sum()
    return truth, jr.PETProjector(*geometry, scale * factors, 0.0096 * outer)


def scan(projector, truth, background=0.0):
    trues = projector(truth)
    randoms = background * trues.mean() * projector.sampled()
    return jr.Channel(projector, jr.Poisson(torch.poisson(trues + randoms), randoms), True)


def checked(channel, image):
    return residual_of(channel, image, jr.plain_reconstruction(channel, 5), [_SIZE] * image.ndim)


@pytest.mark.parametrize(
    "case", [{}, {"background": 1.0}, {"gaps": True}, {"counts": 3e4}, {"shape": (8, 56, 56), "counts": 1e6}], ids=str
)
def test_the_truth_scores_as_standard_normal_noise(case):
    truth, projector = head(**{key: value for key, value in case.items() if key != "background"})
    found = [
        checked(scan(projector, truth, case.get("background", 0.0)), truth) for _ in range(8 if truth.ndim == 2 else 3)
    ]
    scores = torch.stack([residual.scores for residual in found])
    for region in (truth == 2, truth == 6):
        assert abs(scores[:, region].mean()) < 0.15
        assert scores[:, region].std() == pytest.approx(1, abs=0.15)
    assert sum(bool(residual.peaks) for residual in found) <= len(found) // 3


@pytest.mark.parametrize("sign", [1, -1])
@pytest.mark.parametrize("centre", [(-6.5, 4.5), (0.5, -6.5, 4.5)])
def test_an_erased_or_invented_lesion_is_found_with_its_place_and_sign(centre, sign):
    shape = (8, 56, 56)[-len(centre) :]
    healthy, projector = head(shape, 4e5 * len(centre))
    truth, image = (healthy + 8 * ball(shape, centre, 6), healthy)[::sign]
    first, *others = checked(scan(projector, truth, 0.5), image).peaks
    assert np.abs(first.voxel - (np.array(shape) - 1) / 2 - centre).max() <= 1
    assert sign * first.z > 8
    assert not others


def test_correlated_noise_in_an_image_is_not_taken_for_findings():
    truth, blur = 2 + 4 * ball((96, 96), 0, 120), jr.GaussianBlur((96, 96), 14.0, _SIZE)
    noise = torch.from_numpy(gaussian_filter(torch.randn(96, 96).numpy(), 1.2))
    channel = jr.Channel(blur, jr.Gaussian(blur(truth) + 0.15 * blur(truth).sqrt() * noise / noise.std()), True)
    residual = residual_of(channel, truth, channel.data, [_SIZE] * 2)
    assert 0.7 < residual.spread < 1.3
    assert not residual.peaks


def test_fewer_counts_resolve_less():
    many, few = (checked(scan(k, u), u).resolution for u, k in (head(counts=1.6e5), head(counts=2e4)))
    assert few / many == pytest.approx(2, rel=0.25)  # The signal-to-noise ratio goes with √counts · width^1.5.


def test_the_matching_width_is_the_one_that_was_applied():
    image = torch.rand(40, 80)
    target = torch.from_numpy(gaussian_filter(image.numpy(), 7 / 2.3548 / np.array([2, 1]), mode="constant"))
    for about in (3.0, 7.0):
        assert matching_width(image, target, about, (2.0, 1.0)) == pytest.approx(7, rel=0.05)


def test_mlem_goes_on_from_its_start_and_gets_the_same_filter_as_itself():
    truth, projector = head()
    channel = scan(projector, truth, 0.5)
    start, whole = (jr.plain_reconstruction(channel, iterations) for iterations in (20, 80))
    pair = at_equal_resolution(channel, whole, start, 20, 9.0, [_SIZE] * 2)
    np.testing.assert_allclose(
        pair.mlem, gaussian_filter(whole.numpy(), 9 / 2.3548 / _SIZE, mode="constant"), atol=1e-3
    )
    assert (pair.iterations, pair.result_fwhm) == (80, 9.0)


def test_no_counts_give_no_findings():
    truth, projector = head()
    residual = checked(scan(projector, 0 * truth), 0 * truth)
    assert not residual.scores.any() and not residual.peaks
