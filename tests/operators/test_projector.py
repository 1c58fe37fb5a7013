import numpy as np
import pytest
import torch

import jointrecon_torch as jr
from tests.operators.checks import check_operator

RING = jr.RingScanner(radius=90.0, detectors=64, bins=33)
GEOMETRIES = [
    (RING, (48, 48), 2.0),
    (RING, (45, 61), (2.0, 1.5)),
    (jr.RingScanner(radius=80.0, detectors=54, bins=30), (47, 47), 2.0),
    (jr.ParallelScanner(views=17, bins=40, bin_size=2.5, first_angle=7.0), (49, 48), 2.0),
]


def endpoints(scanner):
    """Two points on each line, from the documented conventions."""
    view, t = np.meshgrid(np.arange(scanner.views), np.arange(scanner.bins) - scanner.bins // 2, indexing="ij")
    if isinstance(scanner, jr.RingScanner):
        angles = 2 * np.pi / scanner.detectors * np.stack([view + t // 2, view - (t + 1) // 2 + scanner.views])
        return scanner.radius * np.stack([-np.cos(angles), np.sin(angles)], axis=-1)
    angle = np.radians(scanner.first_angle) + np.pi * view / scanner.views
    foot = (t * scanner.bin_size)[..., None] * np.stack([np.sin(angle), np.cos(angle)], axis=-1)
    return foot, foot + np.stack([np.cos(angle), -np.sin(angle)], axis=-1)


def blob(shape, voxel_size, centre, width):
    axes = [(np.arange(n) - (n - 1) / 2) * h for n, h in zip(shape, np.broadcast_to(voxel_size, 2), strict=True)]
    rows, columns = np.meshgrid(*axes, indexing="ij")
    return np.exp(-((rows - centre[0]) ** 2 + (columns - centre[1]) ** 2) / (2 * width**2))


def blob_integrals(scanner, centre, width):
    first, second = endpoints(scanner)
    along, to_centre = second - first, np.array(centre) - first
    distance = (along[..., 0] * to_centre[..., 1] - along[..., 1] * to_centre[..., 0]) / np.hypot(*along.T).T
    return np.sqrt(2 * np.pi) * width * np.exp(-(distance**2) / (2 * width**2))


@pytest.mark.parametrize(("scanner", "shape", "voxel_size"), [*GEOMETRIES, (jr.RingScanner.mmr(), (64, 64), 2.0)])
def test_line_integrals_of_an_off_centre_gaussian(scanner, shape, voxel_size):
    sinogram = jr.PETProjector(scanner, shape, voxel_size).double()(blob(shape, voxel_size, (12, -7), 8))
    expected = blob_integrals(scanner, (12, -7), 8)
    np.testing.assert_allclose(sinogram, expected, atol=0.01 * expected.max())


def test_blur_factors_and_attenuation():
    factors = np.random.default_rng(0).uniform(size=(32, 33))
    mu = 0.01 * blob((48, 48), 2.0, (0, 5), 10)
    projector = jr.PETProjector(RING, (48, 48), 2.0, fwhm=6 * 2.35482, factors=factors, attenuation=mu).double()
    expected = factors * np.exp(-0.01 * blob_integrals(RING, (0, 5), 10)) * 0.64 * blob_integrals(RING, (4, 0), 10)
    np.testing.assert_allclose(projector(blob((48, 48), 2.0, (4, 0), 8)), expected, atol=0.01 * expected.max())


@pytest.mark.parametrize("shape", [(8, 8), (7, 7), (7, 10), (3, 6, 5)])
@pytest.mark.parametrize("scanner", [jr.RingScanner(30.0, 24, 13, gap_period=6), jr.ParallelScanner(5, 9, 3.0)])
def test_adjoint_and_derivatives(scanner, shape):
    factors = torch.rand(scanner.views, scanner.bins)
    check_operator(jr.PETProjector(scanner, shape, 2.5, fwhm=4.0, factors=factors).double())


def test_a_volume_is_a_stack_of_direct_planes(device):
    volume = torch.rand(11, 20, 20, device=device)
    stack, plane = (jr.PETProjector(RING, shape, 4.0).to(device) for shape in (volume.shape, (20, 20)))
    sinograms = stack(volume)
    torch.testing.assert_close(sinograms, torch.stack([plane(image) for image in volume]))
    torch.testing.assert_close(stack.H(sinograms), torch.stack([plane.H(sinogram) for sinogram in sinograms]))


def test_the_matrix_is_an_eighth_and_has_short_indices():
    matrix = jr.PETProjector(jr.RingScanner.mmr(), (32, 32), 8.0).matrix
    assert matrix.columns.dtype == torch.int32
    assert matrix.size[0] < 252 * 344 / 7.5


def test_a_point_lands_on_the_same_pixel_as_in_mri():
    image = torch.zeros(15, 21)
    image[3, 16] = 1
    for operator in (
        jr.PETProjector(RING, image.shape, 4.0),
        jr.CartesianMRI(torch.ones(15, 21, dtype=bool)),
    ):
        assert operator.gram(image).argmax() == image.argmax()


def test_gaps_are_where_measured_counts_are_missing(data_dir):
    detected = jr.PETProjector(jr.RingScanner.mmr(gaps=True), (8, 8)).sampled().numpy()
    prompts = np.load(data_dir / "mmr" / "prompts.npy")
    assert prompts[~detected].sum() == 0
    assert detected.mean() == pytest.approx((8 / 9) ** 2, abs=0.01)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"factors": np.ones((33, 32))}, r"\(33, 32\).*\(32, 33\)"),
        ({"factors": -1.0}, "negative"),
        ({"attenuation": np.full((8, 8), 0.096)}, "1/cm"),
        ({"attenuation": np.zeros((4, 4))}, "Resample"),
        ({"voxel_size": 0}, "voxel_size"),
    ],
)
def test_errors_name_the_cause(options, message):
    with pytest.raises(ValueError, match=message):
        jr.PETProjector(RING, (8, 8), **options)


def test_metal_is_not_taken_for_other_units_and_noisy_air_does_not_hide_them():
    mu = np.random.default_rng(0).uniform(0, 3e-4, (32, 32))
    mu[12:20, 12:20], mu[15:17, 15:17] = 0.0096, 0.3
    assert jr.PETProjector(RING, mu.shape, attenuation=mu).factors.min() > 0
    with pytest.raises(ValueError, match="1/cm"):
        jr.PETProjector(RING, mu.shape, attenuation=10 * mu)
