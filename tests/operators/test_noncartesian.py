import math
import subprocess
import sys

import pytest
import torch

from jointrecon_torch import Channel, Gaussian, plain_reconstruction
from jointrecon_torch.operators.mri.cartesian import CartesianMRI
from jointrecon_torch.operators.mri.noncartesian import NonCartesianMRI
from jointrecon_torch.simulation import radial_trajectory, spiral_trajectory
from tests.operators.checks import check_operator


def scattered(*shape):
    return math.pi * (2 * torch.rand(shape, dtype=torch.float64) - 1)


def indices(shape):
    return torch.cartesian_prod(*(torch.arange(n) - n // 2 for n in shape)).reshape(-1, len(shape)).double()


def dft(radians, shape):
    phases = radians.double().reshape(-1, len(shape)) @ indices(shape).T
    return torch.exp(-1j * phases) / math.prod(shape) ** 0.5


@pytest.mark.parametrize("dtype", [torch.complex64, torch.complex128])
@pytest.mark.parametrize("shape", [(31,), (32, 32), (33, 20), (2, 3), (1, 9), (20, 21, 20)])
def test_equals_a_plain_dft_even_in_a_corner(shape, dtype, device):
    radians = scattered(10, 20, len(shape)).to(dtype.to_real())
    images = torch.randn(2, *shape, dtype=dtype)
    images[1].view(-1)[1:] = 0
    data = NonCartesianMRI(radians.to(device), shape, "radians")(images.to(device)).cpu()
    assert (data.shape, data.dtype) == ((2, 10, 20), dtype)
    expected = images.flatten(1).cdouble() @ dft(radians, shape).T
    assert ((data.flatten(1) - expected).norm(dim=1) < 1e-3 * expected.norm(dim=1)).all()


def test_a_stack_of_spirals_equals_a_plain_dft():
    radians, image = spiral_trajectory((5, 12, 12), 2), torch.randn(5, 12, 12)
    expected = dft(radians, image.shape) @ image.flatten().cdouble()
    assert (
        NonCartesianMRI(radians, image.shape, "radians")(image).flatten() - expected
    ).norm() < 1e-3 * expected.norm()


@pytest.mark.parametrize(
    ("units", "scale"),
    [
        ("radians", (2 * math.pi / 7, 2 * math.pi / 10)),
        ("cycles_per_voxel", (1 / 7, 1 / 10)),
        ("cycles_per_fov", (1, 1)),
    ],
)
def test_equals_cartesian_mri_on_the_grid(units, scale):
    coils, image = torch.randn(3, 7, 10, dtype=torch.complex64), torch.randn(7, 10)
    operator = NonCartesianMRI(indices((7, 10)).float().view(7, 10, 2) * torch.tensor(scale), (7, 10), units, coils)
    torch.testing.assert_close(operator(image), CartesianMRI(torch.ones(7, 10), coils)(image))
    torch.testing.assert_close(operator.sample_weights(), torch.ones(7, 10))


@pytest.mark.parametrize("dtype", [torch.float64, torch.complex128])
@pytest.mark.parametrize(("shape", "coils"), [((7, 10), 0), ((8, 5), 3), ((4, 5, 3), 2)])
def test_adjoint_derivatives_and_batches(shape, coils, dtype):
    maps = torch.randn(coils, *shape, dtype=torch.complex128) if coils else None
    check_operator(NonCartesianMRI(scattered(4, 9, len(shape)), shape, "radians", maps), dtype)


@pytest.mark.parametrize("samples", [20, 1000])
@pytest.mark.parametrize("shape", [(9, 12), (5, 6, 7)])
def test_gram_equals_the_dfts_for_sparse_and_dense_sampling(shape, samples):
    radians, coils = scattered(samples, len(shape)), torch.randn(2, *shape, dtype=torch.complex128)
    operator, image = (
        NonCartesianMRI(radians, shape, "radians", coils),
        torch.randn(shape, dtype=torch.complex128),
    )
    matrix = torch.cat([dft(radians, shape) * coil.flatten() for coil in coils])
    expected = matrix.mH @ (matrix @ image.flatten())
    assert (operator.gram(image).flatten() - expected).norm() < 1e-3 * expected.norm()
    check_operator(operator)


def test_a_parent_module_changes_its_precision():
    operator = NonCartesianMRI(scattered(30, 2), (6, 7), "radians", torch.randn(2, 6, 7, dtype=torch.complex128))
    image = torch.randn(6, 7)
    expected, weights = operator(image.double()), operator.sample_weights()
    torch.nn.Sequential(operator).to(torch.float32)
    torch.testing.assert_close(operator(image), expected.cfloat())
    torch.testing.assert_close(operator.sample_weights(), weights.float())


@pytest.mark.parametrize(
    ("shape", "trajectory"),
    [
        ((40, 40), radial_trajectory((40, 40), 80)),
        ((40, 40), spiral_trajectory((40, 40), 4, undersampling=0.7)),
        ((16, 16, 16), radial_trajectory((16, 16, 16), 500)),
    ],
)
def test_density_compensation_nearly_inverts(shape, trajectory):
    operator = NonCartesianMRI(trajectory, shape, "radians")
    image = torch.exp(-(indices(shape) * 6 / shape[0]).square().sum(1)).view(shape).float()
    weights = operator.sample_weights()
    assert weights.shape == operator.data_shape and (weights > 0).all()
    assert (operator.H(weights * operator(image)) - image).norm() < 0.1 * image.norm()


@pytest.mark.parametrize(
    ("change", "units", "message"),
    [
        (lambda k: k / (2 * math.pi), "radians", "fit units='cycles_per_voxel'"),
        (lambda k: k * 32 / math.pi, "radians", "fit units='cycles_per_fov'"),
        (lambda k: k, "cycles_per_voxel", "fit units='radians'"),
        (lambda k: k, "cycles_per_fov", "fit units='radians'"),
        (lambda k: k, "1/m", "units must be one of"),
        (lambda k: k.T, "radians", "transposed"),
        (lambda k: k / 0, "radians", "infinite"),
    ],
)
def test_refuses_a_wrong_trajectory(change, units, message):
    with pytest.raises(ValueError, match=message):
        NonCartesianMRI(change(scattered(50, 2)), (64, 64), units)


def test_leaves_threads_and_warnings_alone():
    script = """
import torch
from jointrecon_torch.operators.mri.noncartesian import NonCartesianMRI
torch.set_num_threads(3)
NonCartesianMRI(torch.tensor([[0.3, 3.0]]), (8, 8), "radians").gram(torch.ones(2, 8, 8))
assert torch.get_num_threads() == 3
"""
    result = subprocess.run([sys.executable, "-W", "error", "-c", script], capture_output=True, text=True)
    assert (result.returncode, result.stderr) == (0, "")


def test_the_norm_bound_is_close_above_the_weighted_norm():
    coils = torch.nn.functional.normalize(torch.randn(3, 12, 12, dtype=torch.complex128) + 2, dim=0)
    operator = NonCartesianMRI(radial_trajectory((12, 12), 9).double(), (12, 12), "radians", 2 * coils)
    matrix = (operator.sample_weights().sqrt() * operator(torch.eye(144).double().view(-1, 12, 12))).flatten(1)
    assert 1 <= operator.norm_bound() / torch.linalg.matrix_norm(matrix, 2) < 1.3


def test_coils_in_turns_give_what_each_gives_alone():
    """On a grid that is large enough for turns."""
    shape, points = (180, 170), torch.rand(50, 2) - 0.5
    coils, image, data = (torch.randn(size, dtype=torch.cfloat) for size in ((6, *shape), (2, *shape), (2, 6, 50)))
    whole, one = (NonCartesianMRI(points, shape, "cycles_per_voxel", maps) for maps in (coils, None))
    torch.testing.assert_close(whole(image), one(image[:, None] * coils))
    torch.testing.assert_close(whole.H(data), (coils.conj() * one.H(data)).sum(1))


def test_one_step_of_least_squares_is_the_best_multiple_of_the_gridded_image():
    operator = NonCartesianMRI(torch.rand(90, 2).double() - 0.5, (8, 7), "cycles_per_voxel")
    data, root = torch.randn(90, dtype=torch.cdouble), operator.sample_weights().sqrt()
    gridded = operator.H(root**2 * data)
    factor = torch.linalg.lstsq((root * operator(gridded))[:, None], (root * data)[:, None]).solution
    torch.testing.assert_close(plain_reconstruction(Channel(operator, Gaussian(data)), 1), factor * gridded)
