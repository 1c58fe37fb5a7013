import numpy as np
import pytest
import torch
from scipy.spatial.transform import Rotation

import jointrecon_torch as jr
from jointrecon_torch.motion.placed import with_motion
from tests.operators.checks import check_operator


def blob(shape, spacing, centre, width):
    points = (np.moveaxis(np.indices(shape), 0, -1) - (np.array(shape) - 1) / 2) * spacing
    return torch.from_numpy(np.exp(-((points - centre) ** 2).sum(-1) / 2 / width**2))


@pytest.mark.parametrize("dtype", [torch.float64, torch.complex128])
def test_the_adjoint_and_the_derivatives(dtype):
    for rigid in (
        jr.Rigid((7, 6), (0.7, -2.2), 17.0, (1.0, 1.5)),
        jr.Rigid((1, 5, 4), (0.1, 0.7, -1.2), (17.0, -4, 9)),
    ):
        check_operator(rigid, dtype)
        rigid.outside = "reflection"
        check_operator(with_motion(jr.Identity(rigid.shape), rigid), dtype)


def test_whole_voxels_and_right_angles_are_exact():
    image = torch.rand(9, 9, dtype=torch.float64)
    torch.testing.assert_close(jr.Rigid((9, 9), (0, 0), 90)(image), image.rot90())
    torch.testing.assert_close(jr.Rigid((9, 9), (4, -2), 0, 2.0)(image)[2:, :-1], image[:-2, 1:])


def test_a_blob_is_turned_from_the_rows_to_the_columns_and_then_shifted():
    angle, spacing = np.deg2rad(25), (1.0, 1.5)
    end = np.array([12 * np.cos(angle) + 2.3, 12 * np.sin(angle) - 1.6])
    moved = jr.Rigid((64, 40), (2.3, -1.6), 25, spacing)(blob((64, 40), spacing, (12, 0), 4))
    torch.testing.assert_close(moved, blob((64, 40), spacing, end, 4), atol=3e-3, rtol=0)


def test_three_angles_are_scipys_extrinsic_ones():
    shape, spacing, start, shift, angles = (24, 40, 36), (2.0, 1.0, 1.2), (5, -4, 3), (1.3, 2.4, -0.7), (20, -12, 31)
    end = Rotation.from_euler("xyz", angles, degrees=True).apply(start) + shift
    moved = jr.Rigid(shape, shift, angles, spacing)(blob(shape, spacing, start, 4))
    torch.testing.assert_close(moved, blob(shape, spacing, end, 4), atol=8e-3, rtol=0)
    back = jr.Rigid(shape, shift, angles, spacing).inverse()(moved)
    torch.testing.assert_close(back, blob(shape, spacing, start, 4), atol=2e-2, rtol=0)


def test_half_a_voxel_adds_no_blur():
    profile = jr.Rigid((41, 41), (0.5, 0), 0)(blob((41, 41), 1.0, 0, 3)).sum(1)
    assert (profile * (torch.arange(41) - 20.5) ** 2).sum() / profile.sum() == pytest.approx(9, abs=1e-4)


def test_each_case_can_have_its_own_motion():
    shifts, angles, images = torch.randn(3, 2), 10 * torch.randn(3), torch.rand(3, 8, 8)
    operator = jr.GaussianBlur((8, 8), 2.0) @ jr.Rigid((8, 8), shifts, angles)
    for k in range(3):
        alone = jr.GaussianBlur((8, 8), 2.0) @ jr.Rigid((8, 8), shifts[k], angles[k])
        for found in (operator(images)[k], operator.of_case((k,))(images[k])):
            torch.testing.assert_close(found, alone(images[k]))


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (((8,), (1,), 0), "two or three dimensions"),
        (((8, 8), (1, 2, 3), 0), "shift must be 2"),
        (((8, 8), (1, 2), (1, 2, 3)), "one angle"),
        (((8, 8, 8), (1, 2, 3), 5), "rotation must be 3"),
        (((8, 8), (1, float("nan")), 0), "shift"),
    ],
)
def test_refusals(arguments, message):
    with pytest.raises(ValueError, match=message):
        jr.Rigid(*arguments)
