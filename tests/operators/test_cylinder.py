"""Whole scanners and single lines, against the closed form for a Gaussian blob."""

import numpy as np
import pytest
import torch
from scipy.special import ndtr

import jointrecon_torch as jr
from tests.operators.checks import check_operator

SHAPE, VOXEL_SIZE, CENTRE, SIGMA = (47, 60, 56), (2.0, 2.0, 2.2), np.array([9.0, -17.0, 13.0]), 9.0
SMALL = {"radius": 110.0, "detectors": 48, "bins": 25, "rings": 24, "ring_spacing": 4.0}
TOF = {"tof_bins": 7, "tof_bin_size": 18.0, "tof_fwhm": 45.0}


def blob(shape=SHAPE, voxel_size=VOXEL_SIZE, centre=CENTRE):
    points = (np.moveaxis(np.indices(shape), 0, -1) - (np.array(shape) - 1) / 2) * voxel_size
    return torch.from_numpy(np.exp(-((points - centre) ** 2).sum(-1) / 2 / SIGMA**2)).float()


def closed_form(start, end, centre=CENTRE):
    """The integral along the whole line, and the blob's place on it from the middle towards `end`."""
    direction = (end - start) / np.linalg.norm(end - start, axis=-1, keepdims=True)
    apart = centre - (start + end) / 2
    along = (apart * direction).sum(-1)
    return np.sqrt(2 * np.pi) * SIGMA * np.exp(-((apart**2).sum(-1) - along**2) / 2 / SIGMA**2), along


def by_hand(scanner, segments):
    """Every ring pair's line from the positions of its two crystals, summed into the planes of these segments."""
    view, t = np.arange(scanner.detectors // 2)[:, None], np.arange(scanner.bins) - scanner.bins // 2
    positions, planes = (view + t // 2, view - (t + 1) // 2 + scanner.detectors // 2), {}
    live = np.prod([p % scanner.gap_period != 0 for p in positions], 0) if scanner.gap_period else 1

    def crystal(ring, position):
        angle = 2 * np.pi * position / scanner.detectors + np.radians(scanner.view_offset)
        height = np.full(angle.shape, (ring - (scanner.rings - 1) / 2) * scanner.ring_spacing)
        return np.stack([height, -scanner.radius * np.cos(angle), scanner.radius * np.sin(angle)], -1)

    for a, b in np.ndindex(scanner.rings, scanner.rings):
        for segment in (k for k, (low, high) in enumerate(segments) if low <= b - a <= high):
            integral, along = closed_form(crystal(a, positions[0]), crystal(b, positions[1]))
            if scanner.tof_bins > 1:
                edges = np.r_[
                    -np.inf, (np.arange(1, scanner.tof_bins) - scanner.tof_bins / 2) * scanner.tof_bin_size, np.inf
                ]
                shares = ndtr((edges[:, None, None] - along) / np.hypot(SIGMA, scanner.tof_fwhm / 2.3548))
                integral = integral * np.diff(shares, axis=0)
            planes[segment, a + b] = planes.get((segment, a + b), 0) + live * integral
    sinogram = np.stack([planes[key] for key in sorted(planes)], -3)
    return sinogram.reshape(*sinogram.shape[:-2], -1, scanner.mashing, scanner.bins).sum(-2)


def signed(*ranges):
    return [(-ranges[0][1], ranges[0][1]), *(pair for low, high in ranges[1:] for pair in ((-high, -low), (low, high)))]


@pytest.mark.parametrize(
    ("options", "segments"),
    [
        ({"span": 1}, signed(*((d, d) for d in range(24)))),
        ({"span": 11, "max_ring_difference": 20, "gap_period": 6}, signed((0, 5), (6, 16), (17, 20))),
        ({"span": 2, "max_ring_difference": 6, "view_offset": -5.2}, signed((0, 1), (2, 3), (4, 5), (6, 6))),
        ({"span": 47, "mashing": 3, "gap_period": 6}, signed((0, 23))),
        ({"span": 7, **TOF}, signed((0, 3), (4, 10), (11, 17), (18, 23))),
    ],
)
def test_a_blob_has_its_closed_form(options, segments):
    scanner = jr.CylindricalScanner(**SMALL, **options)
    found, expected = jr.PETProjector(scanner, SHAPE, VOXEL_SIZE)(blob()).numpy(), by_hand(scanner, segments)
    assert found.shape == expected.shape == scanner.data_shape
    assert abs(found - expected).max() < 0.02 * expected.max()


def test_the_mmr_has_siemens_planes():
    scanner = jr.CylindricalScanner.mmr()
    assert scanner.data_shape == (837, 252, 344) and jr.CylindricalScanner.mmr(1).data_shape[0] == 4084
    assert scanner.segment_sizes == [127, 115, 115, 93, 93, 71, 71, 49, 49, 27, 27]
    assert scanner.ring_pairs()[[1561, 1833, 2755], 1:].tolist() == [[29, 15], [41, 57], [28, 55]]
    assert jr.CylindricalScanner.mmr(gaps=True).detected().sum() == 68516


def test_direct_planes_are_those_of_one_ring_with_or_without_arc_correction():
    for bin_size, ring in ((None, jr.RingScanner(110.0, 48, 25)), (4.0, jr.ParallelScanner(24, 25, 4.0))):
        scanner, image = (
            jr.CylindricalScanner(**SMALL, max_ring_difference=0, bin_size=bin_size),
            torch.rand(24, 20, 22),
        )
        found, expected = (jr.PETProjector(s, image.shape, 4.0)(image) for s in (scanner, ring))
        torch.testing.assert_close(found, expected, rtol=1e-4, atol=1e-3)


def test_time_of_flight_sums_to_the_plain_projection_and_attenuation_is_that_of_one_line():
    mu = 0.0096 * torch.ones(SHAPE)
    timed, plain = (
        jr.PETProjector(jr.CylindricalScanner(**SMALL, span=7, mashing=2, **tof), SHAPE, VOXEL_SIZE, attenuation=mu)
        for tof in (TOF, {})
    )
    assert (timed(blob()).sum(0) - plain(blob())).abs().max() < 0.005 * plain(blob()).max()
    assert plain.factors[23, 0, 12] == pytest.approx(np.exp(-0.0096 * 120), rel=0.02)


@pytest.mark.parametrize("tof", [{}, TOF])
def test_the_adjoint_and_the_subsets(tof):
    scanner = jr.CylindricalScanner(30.0, 16, 7, 4, 5.0, span=3, **tof)
    projector = jr.PETProjector(scanner, (5, 6, 7), (4.0, 5.0, 5.0), fwhm=5.0, factors=torch.rand(8, 7)).double()
    check_operator(projector)
    assert_subsets_add_up(projector)


def assert_subsets_add_up(operator):
    image, whole = (
        torch.rand(operator.shape, dtype=torch.float64),
        torch.zeros(operator.data_shape, dtype=torch.float64),
    )
    for subset in operator.subsets(3):
        check_operator(subset.operator)
        whole[subset.place] += subset.operator(image)
    torch.testing.assert_close(whole, operator(image), rtol=1e-5, atol=1e-5)


def test_the_subsets_of_a_slice_and_of_a_list():
    assert_subsets_add_up(
        jr.PETProjector(jr.RingScanner(30.0, 16, 7), (6, 6), 5.0).double() @ jr.GaussianBlur((6, 6), 2.0)
    )
    start, end = 20 * torch.randn(2, 50, 3, dtype=torch.float64)
    lines = jr.LineProjector(start, end, (4, 5, 6), 6.0, torch.randn(50), 20.0)
    events = jr.EventProjector(lines, torch.rand(4, 5, 6), 7.0, torch.rand(50))
    check_operator(events)
    assert_subsets_add_up(events)


def random_lines(ndim, count=3000):
    random = np.random.default_rng(0)
    direction, through = random.normal(size=(2, count, ndim))
    direction[:ndim] = np.eye(ndim)
    direction /= np.linalg.norm(direction, axis=1, keepdims=True)
    through = CENTRE[-ndim:] + 8 * through
    return through - 140 * direction, through + 170 * direction


@pytest.mark.parametrize("ndim", [2, 3])
@pytest.mark.parametrize("timed", [False, True])
def test_lines_in_any_direction(ndim, timed):
    (start, end), shape, sizes = random_lines(ndim), SHAPE[-ndim:], VOXEL_SIZE[-ndim:]
    expected, along = closed_form(start, end, CENTRE[-ndim:])
    offset, width = along + np.linspace(-40, 40, len(start)), np.hypot(SIGMA, 30 / 2.3548)
    if timed:
        expected = expected * np.exp(-((offset - along) ** 2) / 2 / width**2) / np.sqrt(2 * np.pi) / width
    lines = jr.LineProjector(start, end, shape, sizes, *((offset, 30.0) if timed else ()))
    assert abs(lines(blob(shape, sizes, CENTRE[-ndim:])).numpy() - expected).max() < 0.015 * expected.max()


def test_a_line_counts_only_between_its_ends():
    start, end = np.random.default_rng(0).uniform(-40, 40, (2, 200, 3))
    end[0], start[1], end[1] = start[0], (500, 0, 0), (500, 9, 0)
    lengths = np.linalg.norm(end - start, axis=1) * (np.arange(200) != 1)
    np.testing.assert_allclose(jr.LineProjector(start, end, SHAPE, VOXEL_SIZE)(torch.ones(SHAPE)), lengths, atol=1e-3)
    check_operator(jr.LineProjector(start[:20], end[:20], (3, 4, 5), 20.0).double(), torch.complex128)


def test_a_bins_endpoints_give_its_line():
    scanner = jr.CylindricalScanner(**SMALL, view_offset=3.0)
    sinogram = jr.PETProjector(scanner, SHAPE, VOXEL_SIZE)(blob())
    indices = (sinogram > 1).nonzero()[::7].T.numpy()
    found = jr.LineProjector(*scanner.endpoints(*indices), SHAPE, VOXEL_SIZE)(blob())
    assert (found - sinogram[tuple(indices)]).abs().max() < 0.02 * sinogram.max()


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: jr.CylindricalScanner(**SMALL, max_ring_difference=24), "from 0 to 23"),
        (lambda: jr.CylindricalScanner(**SMALL, mashing=5), "divide the 24 views"),
        (lambda: jr.CylindricalScanner(**SMALL, tof_bins=3), "tof_fwhm"),
        (lambda: jr.PETProjector(jr.CylindricalScanner(**SMALL), (8, 8)), "volumes"),
        (lambda: jr.LineProjector(np.zeros((4, 2)), np.ones((4, 2)), SHAPE, 1.0), r"\(n, 3\)"),
        (lambda: jr.LineProjector(np.zeros((4, 3)), np.ones((4, 3)), SHAPE, 1.0, tof_offset=1.0), "tof_fwhm"),
    ],
)
def test_refusals(make, message):
    with pytest.raises(ValueError, match=message):
        make()
