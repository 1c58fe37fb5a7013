"""Lifelike heads and their scans, against statistics, geometry and SciPy."""

import numpy as np
import pytest
import torch
from scipy import ndimage
from scipy.spatial.transform import Rotation

import jointrecon_torch as jr
from jointrecon_torch.simulation import (
    coarse_error,
    invented_hot_spot,
    lifelike_phantom,
    lifelike_scan,
    recovery,
)

SHAPE, SIZE = (112, 96), 2.0
SCANNER = jr.ParallelScanner(views=40, bins=90, bin_size=3.0)


@pytest.fixture(scope="module")
def head():
    return lifelike_phantom(SHAPE, SIZE)


@pytest.fixture(scope="module")
def healthy():
    return lifelike_phantom(SHAPE, SIZE, lesions=False)


def rings():
    """Labels of 1 mm: white matter within 40 mm, then grey to 50, bone to 56 and fat to 60."""
    radius = np.hypot(*np.indices((130, 130)) - 64.5)
    return np.select([radius < 40, radius < 50, radius < 56, radius < 60], [3, 2, 7, 4]), radius


def centre_of(image, voxel_size):
    return (np.array(ndimage.center_of_mass(image.numpy())) - (np.array(image.shape) - 1) / 2) * voxel_size


def test_a_seed_gives_one_head_and_leaves_the_global_generator_alone(head):
    state = torch.get_rng_state()
    assert torch.equal(lifelike_phantom(SHAPE, SIZE).fine_pet, head.fine_pet)
    assert torch.equal(lifelike_phantom(SHAPE, SIZE, tracer="amyloid").fine_mri, head.fine_mri)
    assert (lifelike_phantom(SHAPE, SIZE, seed=1).mri - head.mri).norm() > 0.1 * head.mri.norm()
    assert torch.equal(torch.get_rng_state(), state)


def test_each_lesion_shows_in_one_image_only(head, healthy):
    assert not healthy.lesions
    for mask, radius in ((head.pet_lesion, 5), (head.pet_small_lesion, 3)):
        assert 0.5 < mask.sum() * SIZE**2 / (np.pi * radius**2) < 1.3
        assert head.pet[mask].mean() > 8.5 and torch.equal(head.mri[mask], healthy.mri[mask])
    assert recovery(head.pet, healthy.pet, head.pet_deficit) == pytest.approx(0.65, abs=0.04)
    assert torch.equal(head.mri[head.pet_deficit], healthy.mri[head.pet_deficit])
    assert recovery(head.mri, healthy.mri, head.mri_lesion) < 0.5
    assert torch.equal(head.pet[head.mri_lesion], healthy.pet[head.mri_lesion])


@pytest.mark.parametrize(
    ("tracer", "low", "high"),
    [("fdg", 2.5, 4), ("receptor", 0.8, 1.3), ("amyloid", 0.5, 1.1), ("amino-acid", 1.1, 1.6)],
)
def test_tracers_have_their_contrast_between_the_tissues_of_labels(tracer, low, high):
    labels, radius = rings()
    made = lifelike_phantom((130, 130), 1.0, tracer=tracer, lesions=False, labels=labels, label_size=1.0)
    grey, white = made.pet[abs(radius - 45) < 3], made.pet[radius < 37]
    assert low < grey.mean() / white.mean() < high
    assert 0.03 < white.std() / white.mean() < 0.3
    assert np.array_equal(made.roi, radius < 60)


def test_a_slice_is_a_section_of_the_volume():
    volume = lifelike_phantom((3, 76, 64), 3.0, lesions=False)
    # The volume's fine planes lie 1.5 mm apart, from 3.75 mm below its centre.
    section = lifelike_phantom((76, 64), 3.0, lesions=False, height=2.25)
    assert (volume.fine_attenuation[4] != section.fine_attenuation).float().mean() < 1e-3


def test_counts_are_poisson_around_nearly_the_channels_model(head):
    pet, _ = lifelike_scan(head, scanner=SCANNER)
    trues, background = pet.operator(head.pet), pet.fidelity.background
    assert (trues.sum(), background.sum()) == pytest.approx((1.5e6, 1.1e6), rel=0.005)
    assert ((pet.data - trues - background) ** 2 / (trues + background)).mean() == pytest.approx(1, abs=0.1)
    # 180 mm of water and 26 mm of bone let about an eighth through.
    assert 0.1 < pet.operator.factors.min() / pet.operator.factors.max() < 0.16
    # With next to no noise, the data show that they do not come from this model.
    pet, _ = lifelike_scan(head, scanner=SCANNER, trues=1e12, randoms=0, scatter=0)
    assert 5e-4 < (pet.operator(head.pet) - pet.data).norm() / pet.data.norm() < 0.02


def test_the_mri_has_a_phase_and_lies_where_its_truth_is(head):
    _, mri = lifelike_scan(head, scanner=SCANNER, noise=0)
    image = np.fft.fftshift(np.fft.ifft2(np.fft.ifftshift(mri.data.numpy()), norm="ortho"))
    assert np.angle(image)[head.mri > 0.3].std() > 0.2
    assert 0.01 < np.linalg.norm(abs(image) - head.mri.numpy()) / head.mri.norm() < 0.1
    bright = torch.from_numpy(abs(image)) ** 2
    np.testing.assert_allclose(centre_of(bright, SIZE), centre_of(head.mri**2, SIZE), atol=0.15)


def test_a_slice_turns_from_rows_to_columns_and_then_shifts():
    labels = np.zeros((60, 60))
    labels[48:52, 28:32] = 2  # 20 mm along the row axis.
    dot = lifelike_phantom((40, 40), 2.0, lesions=False, labels=labels, label_size=1.0)
    moved = dot.moved(rotation=90, shift=(3, -2))
    for image in (moved.fine_pet, moved.fine_attenuation):
        np.testing.assert_allclose(centre_of(image, 1.0), (3, 18), atol=0.1)
    assert moved.pet is dot.pet and moved.fine_mri is dot.fine_mri


def test_a_volume_turns_about_its_axes_in_order_and_is_scanned_plane_by_plane():
    labels = np.zeros((40, 40, 40))
    labels[26:32, 8:14, 22:28] = 3
    dot = lifelike_phantom((16, 24, 24), (3, 2, 2), lesions=False, labels=labels, label_size=1.0)
    motion = {"rotation": (20, -30, 40), "shift": (1, 2, -3)}
    before, after = (centre_of(p.fine_pet, dot.fine_voxel_size) for p in (dot, dot.moved(**motion)))
    expected = Rotation.from_euler("xyz", motion["rotation"], degrees=True).apply(before) + motion["shift"]
    np.testing.assert_allclose(after, expected, atol=0.1)
    pet, mri = lifelike_scan(dot, scanner=jr.ParallelScanner(16, 30, 2.0), **motion)
    assert mri.data.shape == (16, 24, 24)
    np.testing.assert_allclose(centre_of(jr.plain_reconstruction(pet, 20), dot.voxel_size), expected, atol=0.3)


def test_the_scores_are_scipys(head, healthy):
    def filtered(image, fwhm):
        return ndimage.gaussian_filter(image.numpy(), fwhm / 2.35482 / SIZE, mode="constant")

    error, roi = head.pet - healthy.pet, head.roi.numpy()
    expected = np.linalg.norm(filtered(error, 6)[roi]) / np.linalg.norm(filtered(healthy.pet, 6)[roi])
    assert coarse_error(head.pet, healthy.pet, roi, SIZE) == pytest.approx(expected, rel=1e-4)
    assert invented_hot_spot(head.pet, healthy.pet, SIZE) == pytest.approx(filtered(error, 4).max(), rel=1e-4)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"tracer": "FDG"}, "'fdg'"),
        ({"height": 90}, "from -40 to 55"),
        ({"seed": -1}, "from 0 up"),
        ({"labels": np.ones((9, 9))}, "label_size"),
        ({"labels": np.ones((9, 9, 9)), "label_size": 1}, "a slice for a slice"),
        ({"labels": np.full((9, 9), 40), "label_size": 9}, "label 40"),
        ({"labels": np.ones((9, 9)), "label_size": 9, "tissues": {1: "gray"}}, "grey"),
        ({"labels": np.ones((9, 9)), "label_size": 9}, "lesions=False"),
    ],
)
def test_a_phantom_refuses(options, message):
    with pytest.raises(ValueError, match=message):
        lifelike_phantom((20, 20), 3.0, **options)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"shift": 3}, "one for each axis"),
        ({"shift": (900, 0)}, "no activity"),
        ({"trues": 0}, "above 0"),
        ({"sampling": torch.ones(4, 4)}, "the phantom's"),
    ],
)
def test_a_scan_refuses(head, options, message):
    with pytest.raises(ValueError, match=message):
        lifelike_scan(head, scanner=SCANNER, **options)
