import os
import subprocess
import sys

import pytest
import torch

import jointrecon_torch as jr
from jointrecon_torch.solvers.engine import fusion
from tests.solvers.problems import pet_mri, steps

SCRIPT = """
import sys, torch, jointrecon_torch as jr
data = torch.rand(9, 7, generator=torch.Generator().manual_seed(0))
channel = jr.Channel(jr.Identity(data.shape), jr.Gaussian(data))
first, second = (jr.coupled_bregman(channel, 9.0, 1.0, 2, solver=jr.PDHG(3, None, 4, fused=f)) for f in {})
torch.testing.assert_close(first.images, second.images)
print("torch._inductor" in sys.modules)
"""


def run_script(fused, **environment):
    command = [sys.executable, "-c", SCRIPT.format(fused)]
    return subprocess.run(command, env=os.environ | environment, capture_output=True, text=True, check=True)


def test_fused_and_eager_agree_forwards_and_backwards(device):
    channels, found = [channel.to(device) for channel in pet_mri(11)[0]], []
    for fused in (False, True):
        weights = torch.tensor([0.5, 8.0, 0.2, 0.7], dtype=torch.float64, device=device, requires_grad=True)
        images = jr.coupled_bregman(channels, weights[:2], weights[2:], 3, solver=steps(3, 4, fused)).images
        found.append((images, torch.autograd.grad(sum(image.square().sum() for image in images), weights)))
    assert not fusion._broken
    torch.testing.assert_close(*found)


@pytest.mark.parametrize("extras", [{}, {"transfer": True, "polish": jr.Polish(5.0, 1)}])
def test_fused_and_eager_agree_on_a_batch_of_complex_volumes_with_maps(extras):
    data, own = torch.randn(2, 3, 4, 5, dtype=torch.complex64) + 3, torch.rand(3, 4, 5)
    channel, prior = jr.Channel(jr.Identity((3, 4, 5)), jr.Gaussian(data)), torch.rand(3, 4, 5)
    eager, fused = (
        jr.coupled_bregman(
            channel, 3.0, [own], 2, priors=[prior], voxel_size=(2, 1, 1), solver=steps(3, 4, f), **extras
        )
        for f in (False, True)
    )
    assert not fusion._broken
    torch.testing.assert_close(fused.images, eager.images, atol=1e-4, rtol=1e-4)


def test_without_a_compiler_there_is_one_message_and_the_same_result(tmp_path):
    folders = {"TORCHINDUCTOR_CACHE_DIR": str(tmp_path), "JOINTRECON_CACHE": str(tmp_path)}
    (message,) = run_script((True, False), CXX=str(tmp_path / "absent"), **folders).stderr.splitlines()
    assert "Install a C++ compiler" in message


def test_small_problems_do_not_load_the_compiler():
    assert run_script((None, False)).stdout.strip() == "False"


def test_a_stored_kernel_needs_no_compiler_and_is_rebuilt_when_damaged(tmp_path):
    def compiles():
        return run_script((True, False), JOINTRECON_CACHE=str(tmp_path)).stdout.strip() == "True"

    assert [compiles(), compiles()] == [True, False]
    (kernel,) = tmp_path.glob("kernel-*")
    kernel.write_bytes(kernel.read_bytes()[:-500])
    assert compiles()
