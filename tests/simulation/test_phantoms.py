import math

import nibabel
import numpy as np
import pytest
import torch

from jointrecon_torch.simulation import brain_phantom, phantom_from_labels


@pytest.fixture(scope="module")
def brain():
    return brain_phantom((220, 200), 1.0)


def test_brain_has_the_papers_four_properties(brain):
    clear = ~(brain.pet_lesion | brain.mri_lesion)
    pet, mri = (image.diff(dim=0)[clear[1:] & clear[:-1]] for image in (brain.pet, brain.mri))
    edge = pet.abs() > 1e-4
    assert (edge != (mri.abs() > 1e-5)).sum() < 0.01 * edge.sum()
    ratio = mri[edge] / pet[edge]
    assert 0.2 < (ratio > 0).float().mean() < 0.8
    assert ratio.abs().quantile(0.95) > 3 * ratio.abs().quantile(0.05)
    assert (float(brain.pet.max()), float(brain.mri.max())) == pytest.approx((10, 0.85))


def test_each_lesion_lies_in_white_matter_and_shows_in_one_image(brain):
    for mask, levels in ((brain.pet_lesion, (10, 0.85)), (brain.mri_lesion, (2.5, 0.3))):
        assert int(mask.sum()) == pytest.approx(math.pi * 25, rel=0.05)
        assert (float(brain.pet[mask].mean()), float(brain.mri[mask].mean())) == pytest.approx(levels, rel=0.01)


@pytest.mark.parametrize("shape", [(32, 32), (47, 33), (5, 32, 36)])
def test_the_head_fills_small_grids(shape):
    phantom = brain_phantom(shape)
    assert phantom.pet.shape == phantom.mri.shape == shape
    assert 0.45 < phantom.roi.float().mean() < 0.85
    assert not phantom.mri[~phantom.roi].any()
    assert phantom.pet_lesion.any() and phantom.mri_lesion.any()
    assert not (phantom.pet_lesion & phantom.mri_lesion).any()


def test_the_seed_decides_the_anatomy():
    first, again, other = (brain_phantom((40, 40), seed=seed).mri for seed in (1, 1, 2))
    assert torch.equal(first, again) and not torch.equal(first, other)


def test_labels_are_averaged_over_the_target_voxels():
    labels = np.random.default_rng(0).integers(0, 3, (4, 6, 9))
    options = {"levels": {1: (1, 5), 2: (3, 4)}, "lesion_radius": 0}
    phantom = phantom_from_labels(labels, 1.0, target_voxel_size=(2, 2, 3), **options)
    expected = np.array([0, 5, 4])[labels].reshape(2, 2, 3, 2, 3, 3).mean((1, 3, 5))
    np.testing.assert_allclose(phantom.mri, expected, rtol=1e-6)
    uneven = phantom_from_labels(labels, (2, 1, 1), shape=(5, 7, 5), **options)
    assert uneven.voxel_size == (1.8, 1.8, 1.8)
    assert float(uneven.pet.sum()) * 1.8**3 == pytest.approx(2 * np.array([0, 1, 3])[labels].sum(), rel=1e-5)


def test_a_brainweb_slice_gives_the_benchmarks_truth(data_dir):
    labels = nibabel.load(data_dir / "brainweb/subject04_crisp_v.mnc.gz").dataobj[170]
    phantom = phantom_from_labels(labels[::2, ::2][::-1], 1.0, shape=(272, 272), target_voxel_size=1.0, lesion_radius=0)
    for name in ("pet", "mri"):
        truth, lesion = (np.load(data_dir / f"brainweb/subject04/{name}_{kind}.npy") for kind in ("truth", "lesion"))
        np.testing.assert_allclose(getattr(phantom, name)[~lesion], truth[~lesion], atol=1e-6)


def test_a_lesion_is_a_ball_in_mm_and_leaves_the_original_alone():
    plain = phantom_from_labels(np.full((21, 41), 3), (1.0, 0.5), lesion_radius=0)
    changed = plain.with_lesion("pet", position=(8, 25), radius=4, level=0.5)
    index = changed.pet_lesion.nonzero()
    assert (index.amin(0).tolist(), index.amax(0).tolist()) == ([4, 17], [12, 33])
    assert torch.equal(changed.pet, torch.where(changed.pet_lesion, 0.5, 2.5))
    assert (plain.pet == 2.5).all() and not plain.pet_lesion.any() and not changed.mri_lesion.any()


def test_refuses_bad_input(brain):
    with pytest.raises(ValueError, match="label 12"):
        phantom_from_labels(np.full((8, 8), 12), 1.0)
    with pytest.raises(ValueError, match=r"label 2\.5"):
        phantom_from_labels(np.full((8, 8), 2.5), 1.0)
    with pytest.raises(ValueError, match="lesion_tissue"):
        phantom_from_labels(np.full((8, 8), 2), 1.0)
    with pytest.raises(ValueError, match="no room"):
        phantom_from_labels(np.full((8, 8), 3), 1.0)
    with pytest.raises(ValueError, match="No voxel"):
        brain.with_lesion("mri", position=(-20, 0), radius=3, level=1)
