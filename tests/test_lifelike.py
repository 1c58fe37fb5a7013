"""The shipped configs on lifelike and real brains. Subject05 played no part in any choice of a constant."""

import numpy as np
import pytest
from scipy.ndimage import gaussian_filter

from jointrecon_torch.app import load
from tests.conftest import ROOT


def filtered(image, fwhm):
    return gaussian_filter(np.asarray(image), fwhm / np.sqrt(8 * np.log(2)), mode="constant")


def coarse_error(image, reference):
    truth, region = reference.truth, reference.region.numpy()
    return np.linalg.norm(filtered(image - truth, 6)[region]) / np.linalg.norm(filtered(truth, 6)[region])


@pytest.mark.parametrize("subject", ["subject04", "subject05"])
def test_a_pet_image_is_sharpened(data_dir, subject):
    experiment = load(ROOT / "configs" / "lifelike" / "image.toml", data_dir / "lifelike" / subject)
    image, reference = experiment.run().images[0], experiment.references[0]
    assert reference.ssim(image) >= 0.8
    assert coarse_error(image, reference) < 0.8 * coarse_error(experiment.channels[0].data, reference)


def test_a_patients_image_gets_sharper_and_keeps_its_total(data_dir):
    experiment = load(ROOT / "configs" / "data" / "patient.toml", data_dir / "patient")
    result, given = experiment.run(), experiment.channels[0].data
    image = result.images[0]
    assert image.sum() / given.sum() == pytest.approx(1, abs=0.02)
    assert image.diff().norm() > 1.3 * given.diff().norm()
    assert image.max() < 1.6 * given.max() and not result.warnings
