"""Configs that scan a lifelike phantom."""

import numpy as np
import pytest
import torch
from scipy import ndimage

import jointrecon_torch as jr
from jointrecon_torch.app import load
from jointrecon_torch.app.config.reading import read_config
from tests.app.cases import QUICK, SCANNER, command, images, metrics, write
from tests.conftest import ROOT


def config(phantom=(), pet=(), mri=()):
    return {
        "phantom": {"lifelike": True, "shape": [56, 48], "voxel_size": 4.0, **dict(phantom)},
        "channels": {
            "pet": {"type": "pet", "simulate": {"counts": 1e5}, "scanner": SCANNER, "fwhm": 6.0, **dict(pet)},
            "mri": {"type": "mri", "simulate": {"noise": 0.05}, **dict(mri)},
        },
    }


def test_a_config_gives_the_librarys_scan(tmp_path):
    head = {"seed": 3, "tracer": "amyloid", "height": 10.0}
    scan = {"randoms": 0.75, "scatter": 0.25, "rotation": 4.0, "shift": [2.0, -1.0], "true_fwhm": 7.0}
    loaded = load(write(tmp_path, config(head, {"simulate": {"counts": 1e5, **scan}})))
    phantom = jr.simulation.lifelike_phantom((56, 48), 4.0, **head)
    expected = jr.simulation.lifelike_scan(phantom, trues=5e4, scanner=jr.ParallelScanner(20, 31, 8.0), fwhm=6, **scan)
    for channel, other, truth in zip(loaded.channels, expected, (phantom.pet, phantom.mri), strict=True):
        torch.testing.assert_close(channel.data, other.data)
        torch.testing.assert_close(
            channel.fidelity.terms(channel.operator(truth)), other.fidelity.terms(other.operator(truth))
        )
    assert loaded.channels[0].data.sum() == pytest.approx(1e5, rel=0.01)
    assert torch.equal(loaded.references[0].truth, phantom.pet)


def test_a_run_scores_the_lesions_and_its_config_repeats_it(tmp_path):
    content = config(pet={"simulate": {"counts": 1e5, "shift": [1.0, 0.0]}})
    path = write(tmp_path, content | QUICK | {"alpha": 1.0, "own_weight": 0.5, "precision": "float64"})
    assert command("run", path, "--out", tmp_path / "out", "-q") in (0, 3)
    assert len(metrics(tmp_path / "out")["channels"]["pet"]["lesions"]) == 4
    again = load(tmp_path / "out" / "config.toml").run().images[0]
    np.testing.assert_allclose(again, images(tmp_path / "out")["pet"], atol=1e-6)


def test_a_pet_image_of_labels_has_the_true_blur(tmp_path):
    labels = np.zeros((120, 120), dtype=np.uint8)
    labels[40:80, 30:70] = 40
    phantom = {"lifelike": True, "labels": "labels.npy", "shape": [60, 60], "voxel_size": 2.0, "lesions": False}
    table = {"type": "image", "fwhm": 6.0, "simulate": {"phantom": "pet", "noise": 0, "true_fwhm": 10.0}}
    content = {"phantom": phantom | {"tissues": {"40": "grey"}}, "channels": {"pet": table}}
    loaded = load(write(tmp_path, content, labels=labels))
    expected = ndimage.gaussian_filter(loaded.references[0].truth.numpy(), 10 / 2.355 / 2)
    assert expected.max() > 6
    np.testing.assert_allclose(loaded.channels[0].data, expected, atol=0.1)


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (config({"lifelike": False, "tracer": "fdg"}), "needs lifelike = true"),
        (config({"lesion_radius": 3}), "for the plain phantom"),
        (config({"tissues": {"grey": "2"}}), "whole numbers"),
        (config({"lifelike": False}, {"simulate": {"counts": 9, "shift": [1, 1]}}), "lifelike = true"),
        (config(pet={"randoms": 0.1}), "leave out randoms"),
        (config(mri={"nonnegative": True}), "has a phase"),
        (config(mri={"simulate": {"noise": 0, "rotation": 3}}), "PET channel"),
        (config(mri={"simulate": {"noise": 0, "scatter": 1}}), 'only for the type "pet"'),
    ],
)
def test_refusals(tmp_path, content, message):
    with pytest.raises(ValueError, match=message):
        load(write(tmp_path, content))


def test_the_demo_is_lifelike_and_gives_no_parameter():
    demo = read_config(ROOT / "configs" / "demo.toml")
    keys = ("alpha", "own_weight", "iterations", "solver", "guard", "transfer", "polish")
    assert demo.phantom.lifelike and all(demo.setting(name, key) is None for name in demo.channels for key in keys)
