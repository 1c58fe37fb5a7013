"""The two study commands on a small phantom, with few iterations."""

import csv
import math
import tomllib

import numpy as np
import pytest
import tomli_w
import torch

import jointrecon_torch as jr
from jointrecon_torch.app.commands.study import methods, scenes, tuning
from jointrecon_torch.app.commands.study.cases import SAMPLINGS, Subject, subjects_in
from tests.app.cases import command

SOLVER = {"max_iterations": 2, "regulariser_steps": 2}
QUICK = {"iterations": 2, "solver": SOLVER}
CELLS = {
    "mlem": {"pet": {"iterations": 5}, "mri": {"iterations": 1}},
    "tv": {"pet": {"alpha": 3.0, **QUICK}, "mri": {"alpha": 50.0, **QUICK}},
    "directional_tv": {"pet": {"alpha": 1.0, "guide_method": "tv", **QUICK}},
    "joint_tv": {"both": {"alpha": [0.3, 50.0], **QUICK}},
    "qpls": {"both": {"alpha": [0.001, 0.05], **QUICK}},
    "coupled_bregman": {"both": {"alpha": [0.1, 5.0], "own_weight": [0.1, 1.0], **QUICK}},
}


def run(name, folder, *arguments, cells=CELLS):
    path = folder / "given.toml"
    path.write_text(tomli_w.dumps({"version": 1, "half": cells, "full": cells}))
    chosen = [word for method in cells for word in ("--method", method)]
    return command(name, "--out", folder / "out", "--size", 68, "--parameters", path, "-q", *chosen, *arguments)


def rows(path):
    with path.open() as file:
        return list(csv.DictReader(file))


@pytest.fixture
def jobs(monkeypatch):
    """Every job that is really run."""
    done, original = [], methods.Job.run
    monkeypatch.setattr(methods.Job, "run", lambda job, *rest: done.append(job) or original(job, *rest))
    return done


@pytest.fixture(scope="module")
def case():
    return Subject("phantom1", seed=1, size=68).case("half", "cpu")


def test_the_table_scores_what_the_library_gives(tmp_path, case):
    assert run("study", tmp_path, "--sampling", "half") == 0
    table = {(row["subject"], row["method"]): row for row in rows(tmp_path / "out" / "table.csv")}
    assert len(table) == 2 * len(CELLS)
    result = jr.baselines.directional_tv(case.channels, alpha=(1.0, 50.0), iterations=2, solver=jr.PDHG(2, None, 2))
    for name, image, reference in zip(("pet", "mri"), result.images, case.references, strict=True):
        expected = float(jr.ssim(image, reference.truth, reference.data_range, reference.region))
        assert float(table["phantom1", "directional_tv"][f"{name}_ssim"]) == pytest.approx(expected, abs=1e-4)
    assert (tmp_path / "out" / "report.html").read_text().count("data:image/png") == 2 + 4 * len(CELLS)


def test_a_study_shares_runs_and_repeats_only_those_that_are_lost(tmp_path, jobs):
    arguments, cells = ("--sampling", "half", "--sampling", "full"), {"mlem": CELLS["mlem"]}
    assert run("study", tmp_path, *arguments, cells=cells) == 0
    assert sorted(job.part for job in jobs) == ["mri"] * 4 + ["pet"] * 2
    first = (tmp_path / "out" / "table.csv").read_text()
    assert "--overwrite" in run("study", tmp_path, *arguments, cells=cells)
    missing, damaged, *_ = (tmp_path / "out" / "runs").iterdir()
    missing.unlink()
    damaged.write_bytes(damaged.read_bytes()[:100])
    assert run("study", tmp_path, *arguments, "--overwrite", cells=cells) == 0
    assert len(jobs) == 8
    assert (tmp_path / "out" / "table.csv").read_text() == first


def test_tuning_keeps_to_its_runs_and_writes_the_best_of_them(tmp_path, jobs):
    cells = {"mlem": CELLS["mlem"]}
    assert run("study", tmp_path, "--sampling", "half", "--tune", "--runs", 3, cells=cells) == 0
    tried = {job.options["iterations"] for job in jobs if job.part == "pet"}
    found = tomllib.loads((tmp_path / "out" / "parameters.toml").read_text())["half"]["mlem"]["pet"]
    first = Subject("phantom0", size=68).case("half", "cpu")
    scores = {n: first.references[0].ssim(jr.plain_reconstruction(first.channels[0], n)) for n in tried}
    assert len(tried) == 3
    assert found["iterations"] == max(scores, key=scores.get)


def test_the_search_finds_a_peak_in_log_space():
    found = tuning.search(lambda a, b: -(math.log(a / 0.02) ** 2) - math.log(a * b / 5) ** 2, (0.1, 100), 20)
    assert found == pytest.approx((0.02, 250), rel=0.15)


@pytest.mark.parametrize("sampling", SAMPLINGS)
def test_the_shipped_parameters_fill_every_cell(sampling):
    parameters = methods.read_parameters(None)
    for method in methods.ROWS:
        jobs = methods.jobs_of(parameters, sampling, method)
        assert [index for job in jobs for index in methods.PARTS[job.part]] == [0, 1]


def test_the_lesion_study(tmp_path):
    cells = {"mlem": {"pet": {"iterations": 40}, "mri": {"iterations": 1}}}
    assert run("lesions", tmp_path, "--seeds", 1, cells=cells) == 0
    recovery = {(r["kind"], r["radius"]): r for r in rows(tmp_path / "out" / "recovery.csv")}
    assert len(recovery) == 10
    assert 0.6 < float(recovery["hot", "8"]["recovery"]) < 1.1
    # MLEM never looks at the MRI.
    assert len({row["pet_ssim"] for row in rows(tmp_path / "out" / "misregistration.csv")}) == 1


def test_lesions_have_their_sizes_and_lie_apart_within_the_tissue():
    tissue = torch.zeros(200, 200, dtype=torch.bool)
    tissue[20:180, 60:140] = True
    masks = scenes.sites(tissue, (0.5, 0.5), seed=3)
    assert not (masks & ~tissue).any()
    np.testing.assert_allclose(masks.sum((1, 2)) / 4, np.pi * np.square(scenes.RADII), rtol=0.05)
    points = [0.5 * mask.nonzero().float() for mask in masks]
    assert all(torch.cdist(a, b).min() >= 16 for i, a in enumerate(points) for b in points[:i])


def test_a_shift_moves_the_mri_by_whole_pixels(case):
    moved = scenes.shifted(case, 2 * case.voxel_size[-1])
    before, after = (jr.plain_reconstruction(c.channels[1], 1) for c in (case, moved))
    torch.testing.assert_close(after, before.roll(2, -1), atol=1e-4, rtol=0)


def test_case_folders_are_found_by_name(data_dir):
    assert [s.name for s in subjects_in(data_dir / "brainweb", 0)] == ["subject04", "subject05"]
    assert [s.name for s in subjects_in(data_dir / "brainweb" / "subject05", 0)] == ["subject05"]


@pytest.mark.parametrize(
    ("arguments", "cells", "message"),
    [
        (("--method", "tvv"), CELLS, "tvv"),
        (("--sampling", "radial"), CELLS, "radial"),
        (("--sampling", "spiral"), CELLS, "[spiral.mlem.pet]"),
        (("--data", "nowhere"), CELLS, "pet_counts.npy"),
        (("--sampling", "full"), {"tv": {"pet": 3}}, "a table such as"),
        (("--sampling", "full"), {"tv": {"pet": {"alhpa": 3}, "mri": {}}}, "alhpa"),
    ],
)
def test_refusals_come_before_any_run(tmp_path, jobs, arguments, cells, message):
    assert message in run("study", tmp_path, *arguments, cells=cells)
    assert not jobs


def test_the_best_row_runs_its_config_on_the_cases_own_channels(case):
    (job,) = methods.jobs_of({}, "half", "best")
    for table in job.options["channels"].values():
        table.update(QUICK)
        table.pop("polish", None)
    moved = scenes.shifted(case, 8.0)
    arguments = case.load(job.options).arguments
    torch.testing.assert_close(job.run(moved, []).images, jr.coupled_bregman(moved.channels, **arguments).images)
