"""`jointrecon study --lifelike` on a small head, with few iterations."""

import tomllib

import numpy as np
import pytest
import torch
from scipy import ndimage

import jointrecon_torch as jr
from jointrecon_torch.app.commands.study import methods, scenes
from jointrecon_torch.app.commands.study.cases import CONFIGS
from jointrecon_torch.app.commands.study.lifelike_cases import lifelike_subjects
from tests.app.cases import command
from tests.app.study.test_study import CELLS, rows, run


@pytest.fixture(scope="module")
def case():
    return lifelike_subjects(None, 68, ["fdg-b"])[0].case("cpu")


def test_the_table_has_the_scores_of_filtered_mlem(tmp_path, case):
    cells = {name: CELLS[name] for name in ("joint_tv", "qpls")}
    assert run("study", tmp_path, "--lifelike", "--case", "fdg-b", "--method", "filtered_mlem", cells=cells) == 0
    table = {row["method"]: row for row in rows(tmp_path / "out" / "table.csv")}
    assert list(table) == ["filtered_mlem", *cells]
    image = ndimage.gaussian_filter(jr.plain_reconstruction(case.channels[0], 80), 2 / 4, mode="constant")
    truth, mask = case.references[0].truth.numpy(), case.references[0].lesions["PET lesion"].numpy()
    found = {key: float(table["filtered_mlem"][key]) for key in ("recovery_pet_lesion", "invented_hot_spot")}
    assert found["recovery_pet_lesion"] == pytest.approx(image[mask].mean() / truth[mask].mean(), rel=0.01)
    spot = ndimage.gaussian_filter(image - truth, 1 / 2.355).max()
    assert found["invented_hot_spot"] == pytest.approx(spot, rel=0.02)
    assert float(table["qpls"]["mri_ssim"]) > 0.6
    assert "Coarse error" in (tmp_path / "out" / "report.html").read_text(encoding="utf-8")


def test_tuning_starts_from_the_lifelike_guess(tmp_path):
    arguments = ("--lifelike", "--case", "fdg-a", "--tune", "--runs", 1)
    assert run("study", tmp_path, *arguments, cells={"mlem": CELLS["mlem"]}) == 0
    assert tomllib.loads((tmp_path / "out" / "parameters.toml").read_text())["full"]["mlem"]["pet"]["iterations"] == 80


def test_the_shipped_parameters_fill_every_row_and_the_automatic_one_has_none():
    parameters = methods.read_parameters(CONFIGS / "study" / "lifelike.toml")
    for method in methods.LIFELIKE_ROWS:
        jobs = methods.jobs_of(parameters, "full", method)
        assert [index for job in jobs for index in methods.PARTS[job.part]] == [0, 1]
    assert methods.jobs_of(parameters, "full", "automatic")[0].options == {}


def test_taking_out_the_phase_leaves_the_magnitude(case):
    mri = case.channels[1]
    real, magnitude = (jr.plain_reconstruction(c, 1).abs() for c in (scenes.without_phase(mri, case.voxel_size), mri))
    assert torch.dist(real, magnitude) < 0.05 * magnitude.norm()


def test_folders_with_lesions_come_first(tmp_path):
    for path in ("a/pet_counts.npy", "b/pet_counts.npy", "b/pet_lesion.npy"):
        (tmp_path / path).parent.mkdir(exist_ok=True)
        np.save(tmp_path / path, np.zeros(1))
    assert [subject.name for subject in lifelike_subjects(tmp_path, 0)] == ["b", "a"]


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (("--lifelike", "--case", "fdg"), "fdg-"),
        (("--lifelike", "--method", "best"), "best"),
        (("--lifelike", "--sampling", "half"), "Leave out --sampling"),
        (("--case", "fdg-a"), "needs --lifelike"),
    ],
)
def test_refusals(tmp_path, arguments, message):
    assert message in command("study", "--out", tmp_path, *arguments)
