import pytest
import torch

from jointrecon_torch.operators.base import Identity
from jointrecon_torch.operators.mri.cartesian import CartesianMRI
from jointrecon_torch.simulation import gaussian_data, poisson_data, sampling_mask


@pytest.mark.parametrize("total", [1e5, 1e9])
def test_counts_are_poisson_around_the_scaled_data(total, device):
    image = 1 + torch.rand(100, 100, device=device)
    counts, scale = poisson_data(Identity(image.shape), image, total, background=2.0, seed=1)
    mean = scale * image + 2
    assert float(mean.sum()) == pytest.approx(total, rel=1e-5)
    residual = (counts - mean) / mean.sqrt()
    assert (float(residual.mean()), float(residual.var())) == pytest.approx((0, 1), abs=0.05)
    assert torch.equal(counts, counts.round())


def test_a_mean_that_rounding_made_negative_gives_no_counts():
    counts, _ = poisson_data(Identity((2,)), torch.tensor([1.0, -1e-8]), 1000)
    assert counts[0] > 0 and counts[1] == 0


def test_gaussian_noise_has_its_norm_and_stays_on_the_mask(device):
    mask = sampling_mask("half", (40, 41)).to(device)
    operator, image = CartesianMRI(mask), torch.rand(40, 41, device=device)
    noise = gaussian_data(operator, image, 0.05) - operator(image)
    assert float(noise.norm() / operator(image).norm()) == pytest.approx(0.05, rel=1e-4)
    assert float(noise.real.norm() / noise.imag.norm()) == pytest.approx(1, abs=0.1)
    assert not noise[~mask].any()


@pytest.mark.parametrize(
    "draw",
    [lambda *a, seed: poisson_data(*a, 1e3, seed=seed)[0], lambda *a, seed: gaussian_data(*a, 0.1, seed)],
)
def test_the_seed_decides_the_noise(draw):
    first, again, other = (draw(Identity((30,)), torch.ones(30), seed=seed) for seed in (1, 1, 2))
    assert torch.equal(first, again) and not torch.equal(first, other)


@pytest.mark.parametrize(
    ("image", "background", "message"),
    [([1.0, -1.0], 0, "≥ 0"), ([1.0, 1.0], 60, "total_counts"), ([1.0, 1.0], [1, 2, 3], "shape")],
)
def test_refuses_impossible_counts(image, background, message):
    with pytest.raises(ValueError, match=message):
        poisson_data(Identity((2,)), image, 100, background)
