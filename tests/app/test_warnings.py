"""A result that plainly does not fit its data says so, in every command."""

import numpy as np
import pytest

from tests.app.cases import QUICK, command, images, metrics, write
from tests.app.study.test_study import rows, run

DOUBT = "does not fit its data"


@pytest.fixture
def config(tmp_path):
    """The half of the data that is negative is beyond any nonnegative image."""
    table = {"type": "image", "data": "u.npy", "truth": "u.npy", "nonnegative": True, "alpha": 50}
    return write(tmp_path, {**QUICK, "channels": {"u": table}}, u=np.kron([[1, -1], [-1, 1]], np.ones((8, 8))))


def page(folder):
    return (folder / "report.html").read_text("utf-8")


def test_a_run_saves_everything_and_exits_with_its_own_code(tmp_path, config, capsys):
    out = tmp_path / "out"
    for options in ([], ["--resume"]):
        assert command("run", config, "--out", out, "-q", *options) == 3
        assert f"Warning: The image of u {DOUBT}" in capsys.readouterr().err
    assert metrics(out)["status"] == "poor_fit" and DOUBT in metrics(out)["warnings"][0] and DOUBT in page(out)
    assert images(out)["u"].shape == (16, 16)


def test_a_sweep_marks_the_rows_also_when_it_reuses_them(tmp_path, config, capsys):
    out = tmp_path / "out"
    for _ in range(2):
        assert command("sweep", config, "--vary", "u.nonnegative=false,true", "--out", out, "-q") == 0
        assert capsys.readouterr().err.startswith(f"Warning: u.nonnegative = True: The image of u {DOUBT}")
    good, poor = rows(out / "table.csv")
    assert (good["warnings"], poor["status"]) == ("", "poor_fit") and DOUBT in poor["warnings"] and DOUBT in page(out)


def test_a_tuning_names_the_case(tmp_path, config, capsys):
    assert command("tune", config, "--validate", config, "--steps", 1, "--out", tmp_path / "out", "-q") == 0
    labels = [warning.partition(":")[0] for warning in metrics(tmp_path / "out")["warnings"]]
    assert labels == ["Case 1", "Validation case 1"] and DOUBT in capsys.readouterr().err


@pytest.mark.parametrize(("name", "options"), [("study", ["--sampling", "full"]), ("lesions", ["--seeds", 1])])
def test_the_studies_name_the_method(tmp_path, monkeypatch, capsys, name, options):
    monkeypatch.setattr("jointrecon_torch.methods.result.doubt_of", lambda *_: f"It {DOUBT}.")
    cells = {"mlem": {"pet": {"iterations": 1}, "mri": {"iterations": 1}}}
    assert run(name, tmp_path, *options, cells=cells) == 0
    warning = metrics(tmp_path / "out")["warnings"][0]
    assert "mlem" in warning and DOUBT in warning
    assert warning in capsys.readouterr().err and warning in page(tmp_path / "out")
    assert name == "lesions" or DOUBT in rows(tmp_path / "out" / "table.csv")[0]["warnings"]
