"""What a GPU needs, checked on whatever devices there are."""

from dataclasses import replace

import pytest
import torch
from torch.utils._python_dispatch import TorchDispatchMode
from torch.utils._pytree import tree_leaves

import jointrecon_torch as jr
from tests.solvers.problems import pet_mri, steps

aten = torch.ops.aten


class Watch(TorchDispatchMode):
    """Rejects tensors on the meta device, and counts the operations that make the host wait."""

    def __init__(self):
        super().__init__()
        self.waits = 0

    def __torch_dispatch__(self, function, types, args=(), kwargs=None):
        tensors = [leaf for leaf in tree_leaves((args, kwargs)) if isinstance(leaf, torch.Tensor)]
        assert not any(tensor.is_meta for tensor in tensors), function
        self.waits += function.overloadpacket in (
            aten._local_scalar_dense,
            aten.nonzero,
            aten.equal,
            aten.is_nonzero,
        )
        return function(*args, **(kwargs or {}))


def varied_channels():
    (pet, mri), truths = pet_mri(12, torch.float32)
    radial = jr.NonCartesianMRI(jr.simulation.radial_trajectory((12, 12), 9), (12, 12), "radians").float()
    return [pet, replace(mri, nonnegative=False), jr.Channel(radial, jr.Gaussian(radial(truths[1])))], truths[0]


@pytest.mark.parametrize("given", [{}, {"alpha": (jr.Schedule([0.5, 1]), 8, 8), "own_weight": 0.5}])
def test_no_tensor_is_made_off_the_inputs_device(given):
    channels, truth = varied_channels()
    channels[0].data.requires_grad_()
    options = {"priors": [truth], "guard": jr.Guard(start=1), "solver": jr.PDHG(2, 1e-3, 2, fused=False), **given}
    with torch.device("meta"), Watch():
        image = jr.coupled_bregman(channels, iterations=3, **options).images[0]
        jr.ssim(image, truth, 10.0).backward()
    assert channels[0].data.grad.isfinite().all()


def test_the_host_waits_only_for_the_stopping_test():
    channels, _ = varied_channels()

    def waits(iterations, solver):
        with Watch() as watch:
            jr.coupled_bregman(channels, 1.0, 0.5, iterations, solver=solver)
        return watch.waits

    waits(1, steps(1, fused=False))
    setup = waits(1, steps(1, fused=False))
    assert waits(3, steps(6, 2, fused=False)) == setup
    assert 0 < waits(1, jr.PDHG(12, 1e-12, check_every=3, fused=False)) - setup <= 2 * 4 * len(channels)


def test_the_device_and_the_precision_do_not_change_the_result(device):
    channels, _ = pet_mri()
    moved = [channel.to(device, torch.float32) for channel in channels]
    expected, found = (jr.coupled_bregman(c, (0.5, 8), (0.2, 0.7), 3, solver=steps(4, 5)) for c in (channels, moved))
    assert (found.images[0].device.type, found.images[0].dtype) == (device.type, torch.float32)
    torch.testing.assert_close([image.cpu().double() for image in found.images], expected.images, atol=1e-3, rtol=1e-3)
