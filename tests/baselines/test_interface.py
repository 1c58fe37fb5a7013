"""What all baselines do alike: results, callbacks, batches, complex images, configs and refusals."""

import cmath

import pytest
import torch

import jointrecon_torch as jr
from jointrecon_torch import baselines
from tests.app.cases import command, images, phantom_config, write

SHAPE = (9, 8)
QUICK = {"alpha": (2.0, 5.0), "iterations": 3, "solver": jr.PDHG(3, None, 2)}
WITH_PRIOR = [name for name in baselines.METHODS if name not in ("mlem", "osem", "zero_filling")]


def channels(case=..., phase=0.0, nonnegative=True):
    generator = torch.Generator().manual_seed(0)
    truth = torch.zeros(2, *SHAPE, dtype=torch.float64)
    truth[0, 2:6, 3:], truth[1, 4:, :5] = 1, 3
    counts = torch.poisson(9 * truth + 1, generator=generator)
    scanner = jr.CartesianMRI(torch.rand(SHAPE, generator=generator) < 0.8)
    kspace = scanner(truth + 0.1 * torch.randn(truth.shape, generator=generator)) * cmath.exp(1j * phase)
    return [
        jr.Channel(jr.Identity(SHAPE), jr.Poisson(counts[case]), True, "pet"),
        jr.Channel(scanner, jr.Gaussian(kspace[case]), nonnegative, "mri"),
    ]


def test_without_a_prior_the_result_is_the_counts_and_the_inverse_transform():
    pet, mri = channels(0, nonnegative=False)
    u, v = baselines.zero_filling([pet, mri], iterations=(2, 1)).images
    torch.testing.assert_close(u, pet.data)
    torch.testing.assert_close(v, torch.fft.fftshift(torch.fft.ifft2(torch.fft.ifftshift(mri.data), norm="ortho")))


@pytest.mark.parametrize("name", WITH_PRIOR)
def test_a_batch_equals_its_single_runs(name):
    together = baselines.METHODS[name](channels(), **QUICK)
    for case in range(2):
        alone = baselines.METHODS[name](channels(case), **QUICK)
        torch.testing.assert_close([image[case] for image in together.images], list(alone.images))


@pytest.mark.parametrize("name", WITH_PRIOR)
def test_the_parameters_reproduce_the_result(name):
    result = baselines.METHODS[name](channels(0), **QUICK)
    assert (result.status, result.names, result.iterations) == ("completed", ("pet", "mri"), (3, 3))
    assert [len(history) for history in result.history] == [3, 3]
    torch.testing.assert_close(baselines.METHODS[name](channels(0), **result.parameters).images, result.images)


@pytest.mark.parametrize("name", WITH_PRIOR)
def test_the_callback_ends_a_run(name):
    result = baselines.METHODS[name](channels(0), **QUICK, callback=lambda r: r.iterations[0] == 2)
    assert (result.status, result.iterations[0], result.reasons[0]) == (
        "stopped",
        2,
        "not finished",
    )


@pytest.mark.parametrize("name", ["tv", "joint_tv", "nuclear_tv", "directional_tv", "bowsher"])
def test_a_global_phase_turns_only_its_own_image(name):
    u, v = baselines.METHODS[name](channels(0, 0.0, False), **QUICK).images
    turned = baselines.METHODS[name](channels(0, 1.0, False), **QUICK).images
    torch.testing.assert_close(turned, (u, v * cmath.exp(1j)))


@pytest.mark.parametrize("guide_method", ["tv", "bregman_tv"])
def test_a_guide_is_reconstructed_first_and_then_serves_as_the_prior(guide_method):
    pet, mri = channels(0)
    (guide,) = baselines.METHODS[guide_method](mri, **QUICK | {"alpha": 2.0}).images
    (guided,) = baselines.directional_tv(pet, **QUICK | {"alpha": 5.0}, priors=[guide]).images
    result = baselines.directional_tv([mri, pet], **QUICK, guide="mri", guide_method=guide_method)
    torch.testing.assert_close(result.images, (guide, guided))


@pytest.mark.parametrize("name", baselines.METHODS)
def test_a_config_selects_the_method_and_its_resolved_copy_repeats_it(name, tmp_path):
    content = phantom_config() | {"method": name}
    for table in content["channels"].values():
        del table["own_weight"]
        if name == "osem":
            del table["alpha"]
    if name not in WITH_PRIOR:
        del content["solver"]
    if name in ("joint_tv", "lpls"):
        content["options"] = {"rescale": [0.1, 1]}
    assert command("run", write(tmp_path, content), "--out", tmp_path / "first", "-q") == 0
    assert command("run", tmp_path / "first" / "config.toml", "--out", tmp_path / "again", "-q") == 0
    torch.testing.assert_close(images(tmp_path / "again"), images(tmp_path / "first"))


@pytest.mark.parametrize(
    ("name", "changes", "message"),
    [
        ("tv", {"alpha": (1.0, None)}, "Give one for mri"),
        ("tv", {"alpha": -1.0}, "above 0"),
        ("tv", {"alpha": jr.Schedule([1.0, 2.0])}, "not a map or a Schedule"),
        ("tv", {"iterations": 0}, "from 1 up"),
        ("joint_tv", {"iterations": (2, 3)}, "the same iterations"),
        ("joint_tv", {"rescale": (0.0, 1.0)}, "rescale must be"),
        ("lpls", {}, "two channels with real images"),
        ("qpls", {"smoothing": 0}, "smoothing must be"),
        ("directional_tv", {"guide": "ct"}, "index or the name of a channel"),
        ("directional_tv", {"priors": [torch.ones(3, 3)]}, "Resample it"),
        ("directional_tv", {"priors": [torch.ones(SHAPE)], "guide": 0}, "either priors"),
        ("bowsher", {"penalty": "huber"}, "penalty must be one of"),
    ],
)
def test_refusals(name, changes, message):
    with pytest.raises(ValueError, match=message):
        baselines.METHODS[name](channels(0, nonnegative=False), **QUICK | changes)
