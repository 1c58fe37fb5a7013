"""Error bars."""

import pytest
import torch

import jointrecon_torch as jr
from tests.methods.test_no_harm import channel_of, grain


class Data(jr.Method):
    def forward(self, channels, **_):
        return jr.Result(images=tuple(map(jr.plain_reconstruction, channels)))


@pytest.mark.parametrize("size", [1.0, 0.25])
def test_counts_have_their_own_variance_in_any_unit(size):
    channel = jr.Channel(jr.Identity((400,)), jr.Poisson(size * torch.poisson(torch.full((400,), 50.0))), True)
    (images,) = jr.bootstrap(channel, Data(), replicates=30)
    assert images.shape == (30, 400) and images.var(0).mean() == pytest.approx(50 * size**2, rel=0.1)


def test_the_noise_of_a_good_scans_kspace_is_not_its_signal():
    operator, image = jr.CartesianMRI(torch.ones(96, 96)), jr.simulation.lifelike_phantom((96, 96), 3.0).mri
    channel = jr.Channel(operator, jr.Gaussian(operator(image) + 0.005 * torch.randn(96, 96, dtype=torch.cfloat)))
    assert jr.bootstrap(channel, Data(), replicates=8)[0].var(0).mean().sqrt() == pytest.approx(0.005, rel=0.15)


def test_a_regions_mean_in_a_filtered_image():
    def image(seed):
        return 5 + 0.3 * grain((64, 64), 1.2, seed)

    class Input(jr.Method):
        def forward(self, channels, **_):
            return jr.Result(images=(channels[0].data,))

    (images,) = jr.bootstrap(channel_of(image(0), 9.0), Input(), replicates=60)
    stated, found = (u[:, 20:40, 20:40].mean((1, 2)).std() for u in (images, torch.stack([*map(image, range(200))])))
    assert stated / found == pytest.approx(1, abs=0.3)


def test_a_generator_repeats_it():
    channel = jr.Channel(jr.Identity((9,)), jr.Poisson(torch.arange(9.0)), True)
    first, second = (jr.bootstrap(channel, replicates=2, generator=torch.Generator().manual_seed(1)) for _ in range(2))
    assert torch.equal(first[0], second[0]) and not torch.equal(*first[0])
    with pytest.raises(ValueError, match="replicates"):
        jr.bootstrap(channel, replicates=0)
