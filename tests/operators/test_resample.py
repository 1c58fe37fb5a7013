import numpy as np
import pytest
import torch
from nibabel.affines import from_matvec
from nibabel.orientations import apply_orientation, inv_ornt_aff
from scipy.ndimage import affine_transform
from scipy.spatial.transform import Rotation

from jointrecon_torch.operators.resample import Resample
from tests.operators.checks import check_operator


def grid(voxel_size, origin, degrees=(0, 0, 0)):
    return from_matvec(Rotation.from_euler("xyz", degrees, degrees=True).as_matrix() * voxel_size, origin)


SCANNER = grid((0.9, 1.1, 3.0), (-91.3, 40.7, 12.1), (10, -20, 5))


@pytest.mark.parametrize("orientation", [[(0, -1), (1, 1), (2, 1)], [(2, 1), (0, -1), (1, -1)]])
def test_flips_and_permutations_are_exact(orientation, device):
    image, orientation = torch.randn(4, 5, 7), np.array(orientation)
    expected = apply_orientation(image.numpy(), orientation)
    turned = (SCANNER @ inv_ornt_aff(orientation, image.shape)).astype(np.float32)
    operator = Resample(image.shape, SCANNER, expected.shape, turned).to(device)
    np.testing.assert_array_equal(operator(image.to(device)).cpu(), expected)


@pytest.mark.parametrize("degrees", [(0, 0, 0), (0, 0, 25), (0, 100, 0), (20, -15, 30)])
def test_a_finer_grid_gets_scipys_linear_interpolation(degrees):
    relative, image = grid((0.5, 0.7, 0.6), (3.2, 3.1, 4.3), degrees), torch.randn(9, 10, 11).double()
    operator = Resample(image.shape, SCANNER, (5, 4, 3), SCANNER @ relative).double()
    expected = affine_transform(image.numpy(), relative, output_shape=(5, 4, 3), order=1)
    np.testing.assert_allclose(operator(image), expected, atol=5e-3)
    check_operator(operator)
    check_operator(operator, torch.complex128)


def test_a_coarser_grid_gets_means():
    image = torch.randn(6, 12)
    operator = Resample((6, 12), np.eye(4), (2, 3), grid((3, 4, 5), (1, 1.5, 0)))
    torch.testing.assert_close(operator(image), image.view(2, 3, 3, 4).mean((1, 3)))
    check_operator(operator.double())


def test_an_oblique_coarse_grid_does_not_alias():
    stripes = (torch.arange(60) % 2).float().expand(60, 60)
    coarse = Resample((60, 60), np.eye(4), (6, 6), grid((4.3, 4.3, 1), (22, 12, 0), (0, 0, 20)))(stripes)
    assert (coarse - 0.5).abs().max() < 0.05


def test_a_slice_of_a_volume_is_zero_beyond_it():
    volume = torch.randn(4, 5, 6)
    operator = Resample(volume.shape, np.eye(4), (6, 5), grid(1, (0, 0, 2)))
    assert torch.equal(operator(volume), torch.cat([volume[:, :, 2], torch.zeros(2, 5)]))
    check_operator(operator.double())


@pytest.mark.parametrize(
    ("affine", "message"),
    [
        (grid(1, (50, 0, 0)), "overlap"),
        (grid(1, (0, 0, 3)), "overlap"),
        (np.eye(3), "4 × 4"),
        (grid((1, 1, 0), (0, 0, 0)), "singular"),
    ],
)
def test_refuses_bad_grids(affine, message):
    with pytest.raises(ValueError, match=message):
        Resample((4, 4), np.eye(4), (4, 4), affine)
