"""The solver and its result at home in PyTorch."""

import pytest
import torch
from torch.testing import assert_close
from torch.utils import _pytree

import jointrecon_torch as jr
from tests.solvers.problems import pet_mri, steps

(PET, MRI), TRUTHS = pet_mri(16, torch.float32)


def run(channels=(PET, MRI), alpha=0.5, **options):
    return jr.coupled_bregman(channels, (alpha, 8.0), 0.5, 3, solver=steps(3, 3), **options)


def test_autocast_changes_neither_the_images_nor_the_gradient():
    found = []
    for enabled in (False, True):
        alpha = torch.tensor(0.5, requires_grad=True)
        with torch.autocast("cpu", torch.bfloat16, enabled=enabled):
            image = run([PET, jr.Channel(MRI.operator, MRI.fidelity)], alpha).images[0]
            score = jr.ssim(image, TRUTHS[0], 10.0, ndim=2)
        found.append((image, torch.autograd.grad(score, alpha)))
    assert_close(*found, rtol=0, atol=0)


def test_training_goes_on_after_inference_mode():
    radial = jr.NonCartesianMRI(jr.simulation.radial_trajectory((16, 16), 9), (16, 16), "radians")
    with torch.inference_mode():
        data = radial(TRUTHS[1])
        expected = run([PET, jr.Channel(radial, jr.Gaussian(data))]).images
    data = data.clone().requires_grad_()
    images = run([PET, jr.Channel(radial, jr.Gaussian(data))]).images
    images[0].sum().backward()
    assert_close(images, expected)
    assert data.grad.any()


@pytest.mark.parametrize("dtype", [torch.uint16, torch.int32, torch.half, torch.bfloat16])
def test_any_real_dtype_goes_in(dtype):
    counts, image = PET.data.clamp(max=200), (100 * TRUTHS[1]).round()

    def images(cast):
        scans = [
            jr.Channel(PET.operator, jr.Poisson(cast(counts), cast(torch.ones(()))), True),
            jr.Channel(jr.Identity((16, 16)), jr.Gaussian(cast(image))),
        ]
        return run(scans, cast(torch.tensor(1)), priors=[cast(image)]).images

    assert_close(images(lambda tensor: tensor.to(dtype)), images(torch.clone))


def test_a_result_is_a_pytree():
    result = run(alpha=torch.tensor(0.5, requires_grad=True))
    leaves, outline = _pytree.tree_flatten(result)
    assert all(isinstance(leaf, torch.Tensor) for leaf in leaves) and any(leaf is result.images[1] for leaf in leaves)
    assert _pytree.tree_unflatten(leaves, outline).images[0] is result.images[0]
    mean = _pytree.tree_map(lambda a, b: a if a.dtype == torch.bool else (a + b) / 2, result, result)
    assert_close(mean.images, result.images)
    assert not any(leaf.requires_grad for leaf in _pytree.tree_leaves(result.detach()))


def test_a_result_is_converted_and_goes_on():
    scans = [PET, jr.Channel(MRI.operator, MRI.fidelity)]
    double = run(scans).to(torch.float64)
    assert [image.dtype for image in double.images] == [torch.float64, torch.complex128]
    assert double.history[0][0].converged.dtype == torch.bool
    again = run([scan.to(torch.float64) for scan in scans], resume=double.state)
    assert_close(again.images, double.images)


def test_reprs_are_short():
    batch = jr.Case.stack([jr.Case([PET, MRI])] * 30)
    result = jr.coupled_bregman(batch.channels, iterations=1, pool=False, solver=steps(1))
    head = jr.simulation.lifelike_phantom((48, 48), lesions=False)
    things = [batch, *batch.channels, PET.fidelity, result, result.history[0][0], jr.Schedule(torch.rand(9, 16, 16))]
    things += [head, jr.simulation.brain_phantom((32, 32)), jr.Learned(jr.MapNetwork(2)), jr.MapNetwork(2)]
    for thing in things:
        assert len(repr(thing)) < 400, type(thing)
