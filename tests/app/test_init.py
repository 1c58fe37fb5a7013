import re
import tomllib

import nibabel
import numpy as np
import pytest

from jointrecon_torch.app import load
from tests.app.cases import command
from tests.app.test_mri_files import KSPACE, fastmri, spokes
from tests.io.test_arrays import save_cfl


@pytest.fixture(autouse=True)
def here(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def init(*files):
    assert command("init", *files, "--overwrite") == 0
    with open("config.toml", encoding="utf-8") as file:  # noqa: PTH123
        text = file.read()
    return tomllib.loads(text), re.findall(r"# MISSING: (\w+)", text), text


def nifti(name, size, voxel):
    image = np.pad(np.ones((size - 4,) * 3), 2) + np.random.default_rng(0).random((size,) * 3)
    nibabel.save(nibabel.Nifti1Image(image.astype("f4"), np.diag([voxel] * 3 + [1])), name)
    return name


def test_two_images_with_odd_names_run_as_written(tmp_path):
    config, missing, _ = init(nifti('a "b" #1.nii', 8, 4.0), nifti("Köpfe\n.nii.gz", 16, 2.0))
    assert (config["channels"]["pet"]["data"], list(config["priors"].values())) == ('a "b" #1.nii', ["Köpfe\n.nii.gz"])
    assert not missing and load("config.toml").grid.spacing == (2, 2, 2)


def test_pairs_count_once_and_helpers_find_their_scan(tmp_path):
    points, measure = spokes()
    save_cfl(tmp_path / "t.cfl", np.concatenate([(points * (32, 30)).T, np.zeros((1, 64, 52))]))
    save_cfl(tmp_path / "y.cfl", measure(np.ones((32, 30))).T[None])
    (tmp_path / "notes.doc").write_text("Nothing.")
    config, missing, text = init(*sorted(tmp_path.iterdir()))
    assert config["channels"] == {"mri": {"type": "mri", "data": "y.cfl", "trajectory": "t.cfl", "shape": [32, 30]}}
    assert not missing and "Not used: notes.doc" in text
    assert init("y")[1] == ["trajectory"]


def test_axes_are_guessed_aloud_or_asked_for(tmp_path):
    assert init(fastmri(tmp_path))[0]["channels"]["mri"] == {"type": "mri", "data": "file.h5"}
    np.savez("scan.npz", y=KSPACE[0], te=3.0)
    config, _, text = init("scan.npz")
    assert config["channels"]["mri"]["coil_axis"] == 0 and "CHECK: Axis 0" in text
    np.save("k.npy", KSPACE)
    assert "What axis 1, of size 4, is" in init("k.npy")[2]


def test_filling_in_what_is_missing_is_enough(tmp_path):
    np.save("prompts.npy", np.ones((12, 15), int))
    np.save("scatter.npy", np.full((12, 15), 0.1))
    _, missing, text = init("prompts.npy", "scatter.npy")
    assert missing == ["scanner", "shape", "voxel_size"]
    (tmp_path / "config.toml").write_text(re.sub(rf"# ({'|'.join(missing)}) =", r"\1 =", text), encoding="utf-8")
    assert float(load("config.toml").channels[0].fidelity.background.mean()) == pytest.approx(0.1)


def test_nothing_is_replaced_unasked_and_no_scan_is_an_error(tmp_path):
    init(image := nifti("a.nii", 8, 1.0))
    assert "--overwrite" in command("init", image)
    assert "exists" in command("init", image, "--out", image, "--overwrite")
    assert "no such file" in command("init", "absent.nii", "--overwrite")
    np.save("mask.npy", np.eye(8))
    assert "no scan among" in command("init", "mask.npy", "--overwrite")


@pytest.mark.parametrize(
    ("pattern", "missing"),
    [
        ("patient", []),
        ("multicontrast", []),
        ("mri-8coil/und*", []),
        ("mri-head", []),
        ("ismrmrd/K*", []),
        ("ismrmrd/g*", []),
        ("ismrmrd/s*", []),
        ("interfile/small*", []),
        ("mmr/*.npy", []),
        ("mmr/mMR*", ["data"]),
        ("interfile/PET*", ["data"]),
        ("lifelike/fdg", ["voxel_size"]),
    ],
)
def test_public_scans(data_dir, pattern, missing):
    """A config without a mark has been loaded by the command itself."""
    assert init(*data_dir.glob(pattern))[1] == missing


def test_labels_alone_give_a_scan_of_their_middle_axial_slice():
    labels = np.pad(np.full((16, 20, 8), 2, "u1"), 4)
    nibabel.save(nibabel.Nifti1Image(labels, np.diag([4.0, 4, 4, 1])), "labels.nii")
    config, _, _ = init("labels.nii")
    assert config["phantom"]["labels"] == {"file": "labels.nii", "index": ":, :, 8"}
