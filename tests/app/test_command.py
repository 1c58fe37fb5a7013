import json
import signal
import subprocess
import sys
from pathlib import Path

import nibabel
import numpy as np
import pytest
import torch
from skimage.metrics import structural_similarity

from jointrecon_torch.app import experiment
from jointrecon_torch.app.commands import run
from jointrecon_torch.app.commands.progress import Watcher
from tests.app.cases import QUICK, command, images, metrics, phantom_config, write


def contents(folder):
    return {path.name: path.read_bytes() for path in folder.iterdir() if path.is_file()}


@pytest.fixture
def done(tmp_path):
    """A config, and the folder with its result."""
    config, out = write(tmp_path, phantom_config()), tmp_path / "out"
    assert command("run", config, "--out", out) == 0
    return config, out


def test_outputs(done):
    _, out = done
    names = {"images.npz", "pet.nii.gz", "mri.nii.gz", "metrics.json", "config.toml", "report.html"}
    assert set(contents(out)) == names
    assert list(images(out)) == ["pet", "mri"]
    nifti, figures = nibabel.load(out / "pet.nii.gz"), metrics(out)
    np.testing.assert_array_equal(nifti.dataobj, images(out)["pet"])
    np.testing.assert_allclose(nifti.header.get_zooms(), figures["grid"]["voxel_size"], rtol=1e-6)
    assert nifti.header["sform_code"] == nifti.header["qform_code"] == 0
    assert (figures["version"], figures["status"]) == (1, "completed")
    assert len(figures["channels"]["pet"]["history"]["misfit"]) == 3


def test_the_resolved_config_repeats_an_automatic_run(tmp_path):
    rng = np.random.default_rng(0)
    steps = np.repeat([0.0, 2, 1, 3], 25)
    channels = {name: {"type": "image", "data": f"{name}.npy"} for name in ("file", "b")}
    channels["b"]["alpha"] = 0.5
    noisy = {name: steps + 0.2 * rng.normal(size=100) for name in channels}
    config = write(tmp_path, {"solver": QUICK["solver"], "channels": channels}, **noisy)
    first, second = tmp_path / "first", tmp_path / "second"
    assert command("run", config, "--out", first) == command("run", first / "config.toml", "--out", second) == 0
    np.testing.assert_equal(images(first), images(second))
    assert metrics(first)["channels"]["b"]["automatic"] == ["own_weight", "iterations"]
    assert metrics(second)["channels"]["b"]["automatic"] == []


def test_truth_only_scores(tmp_path, caplog):
    truth = np.kron(np.eye(2), np.ones((8, 9)))
    table = {
        "type": "image",
        "data": "noisy.npy",
        "alpha": 5,
        "truth": "truth.npy",
        "lesions": {"spot": "spot.npy"},
    }
    noisy = truth + 0.1 * np.random.default_rng(0).normal(size=truth.shape)
    config = write(tmp_path, {**QUICK, "channels": {"u": table}}, noisy=noisy, truth=truth, spot=truth > 0)
    assert command("run", config, "--out", tmp_path / "with") == 0
    image, scores = images(tmp_path / "with")["u"], metrics(tmp_path / "with")["channels"]["u"]
    expected = structural_similarity(image, truth, data_range=1, gaussian_weights=True, use_sample_covariance=False)
    assert scores["ssim"] == pytest.approx(expected, abs=1e-4)
    assert scores["lesions"]["spot"]["mean"] == pytest.approx(image[truth > 0].mean())
    (tmp_path / "truth.npy").unlink()
    (tmp_path / "spot.npy").unlink()
    assert command("run", config, "--out", tmp_path / "without") == 0
    np.testing.assert_array_equal(images(tmp_path / "without")["u"], image)
    assert "truth.npy, spot.npy" in caplog.text


def test_a_result_is_replaced_only_when_asked_and_other_files_stay(done):
    config, out = done
    (out / "notes.txt").write_text("mine")
    before = contents(out)
    assert "--overwrite" in command("run", config, "--out", out)
    assert contents(out) == before
    content = phantom_config()
    del content["channels"]["pet"]
    assert command("run", write(config.parent, content), "--out", out, "--overwrite") == 0
    assert set(contents(out)) == set(before) - {"pet.nii.gz"}


def test_files_of_others_are_never_replaced_or_deleted(done):
    config, out = done
    listed = metrics(out) | {"files": [*metrics(out)["files"], "../case.toml"]}
    (out / "metrics.json").write_text(json.dumps(listed))
    assert command("run", config, "--out", out, "--overwrite") == 0
    assert config.exists()
    (config.parent / "mri.nii.gz").write_text("mine")
    assert "not part of a result" in command("run", config, "--out", config.parent, "--overwrite")
    assert "not a folder" in command("run", config, "--out", config / "below")


@pytest.mark.parametrize("stage", ["writing", "moving"])
def test_a_failure_while_saving_leaves_the_earlier_result_and_keeps_the_new(done, monkeypatch, stage):
    config, out = done
    before, replace = contents(out), Path.replace

    def fail(*arguments):
        if stage == "moving" and arguments[0].parts[-2:] != ("new", "pet.nii.gz"):
            return replace(*arguments)
        raise OSError("No space left on device")

    monkeypatch.setattr(*((run, "report_html") if stage == "writing" else (Path, "replace")), fail)
    write(config.parent, phantom_config() | {"iterations": 2})
    message = command("run", config, "--out", out, "--overwrite")
    assert "No space left on device" in message and message.endswith(f"saved in {out / 'result-2'}.")
    assert contents(out) == before
    assert metrics(out / "result-2")["channels"]["pet"]["iterations"] == 2
    assert list(images(out / "result-2")) == ["pet", "mri"]


@pytest.mark.parametrize(("number", "code"), [(signal.SIGINT, 130), (signal.SIGTERM, 143)])
def test_a_signal_saves_the_last_finished_iteration(done, monkeypatch, number, code):
    config, out = done
    watch = Watcher.__call__

    def press(self, result):
        watch(self, result)
        if result.iterations[0] == 3:
            signal.raise_signal(number)

    monkeypatch.setattr(Watcher, "__call__", press)
    cut = out.with_name("cut")
    assert command("run", write(config.parent, phantom_config() | {"iterations": 99}), "--out", cut) == code
    np.testing.assert_equal(images(cut), images(out))
    assert metrics(cut)["status"] == "interrupted"
    assert metrics(cut)["channels"]["pet"]["stopped_because"] == "was interrupted"


def test_refusals_are_one_line_and_leave_nothing(tmp_path, monkeypatch):
    config, out = write(tmp_path, phantom_config()), tmp_path / "out"
    absent = f"cuda:{torch.cuda.device_count()}"
    assert "is not available" in command("run", config, "--out", out, "--device", absent)
    assert "Unknown device" in command("run", config, "--out", out, "--device", "gpu")
    assert "no such file" in command("run", tmp_path / "absent.toml", "--out", out)

    def too_large(*_):
        raise MemoryError("This needs\n90 GB.")

    monkeypatch.setattr(experiment.Experiment, "run", too_large)
    assert command("run", config, "--out", out) == "Error: This needs 90 GB."
    assert not out.exists()


def test_runs_on_each_device(tmp_path, device):
    assert command("run", write(tmp_path, phantom_config()), "--out", tmp_path / "out", "--device", device) == 0
    assert metrics(tmp_path / "out")["device"] == str(device)


def test_info(tmp_path, capsys):
    np.savez(tmp_path / "two.npz", a=np.zeros(2), b=np.zeros((3, 4)))
    assert command("info", tmp_path / "two.npz", "--variable", "b") == 0
    assert "3 × 4" in capsys.readouterr().out


@pytest.mark.parametrize("option", ["--help", "--version"])
def test_help_does_not_load_torch(option):
    arguments = [sys.executable, "-X", "importtime", "-m", "jointrecon_torch", option]
    answer = subprocess.run(arguments, capture_output=True, text=True, check=True)
    assert "jointrecon" in answer.stdout
    assert " torch\n" not in answer.stderr
