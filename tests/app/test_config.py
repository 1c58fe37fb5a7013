import re
from pathlib import Path

import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st

import jointrecon_torch as jr
from jointrecon_torch.app import load
from jointrecon_torch.app.config import schema
from jointrecon_torch.app.config.arguments import arguments_of, file_stems
from jointrecon_torch.app.config.keys import Source
from jointrecon_torch.app.config.reading import parse_config, read_config, tables
from jointrecon_torch.app.loading.files import Files
from jointrecon_torch.data.parts import part_of
from tests.app.cases import phantom_config, write

ROOT = Path(__file__).parents[2]
SHIPPED = sorted(
    path for folder in (".", "brainweb", "data", "lifelike") for path in (ROOT / "configs" / folder).glob("*.toml")
)


def edited(key, value):
    content = table = phantom_config()
    *path, last = key.split(".")
    for step in path:
        table = table[step]
    table[last] = value
    return content


@pytest.mark.parametrize(
    ("key", "value", "message"),
    [
        ("iteratoins", 3, "unknown key 'iteratoins'. Did you mean 'iterations'?"),
        ("channels.pet.Alpha", 3, "channels.pet: unknown key 'Alpha'. Did you mean 'alpha'?"),
        ("solver.max_iteration", 3, "Did you mean 'max_iterations'?"),
        ("solver.fused", "no", "fused: should be a valid boolean"),
        ("version", 2, "format 2"),
        ("method", "tvv", "Did you mean 'tv'?"),
        ("method", "tv", "takes no own_weight"),
        ("options", {"edge": 1}, "options: unknown key 'edge'"),
        ("iterations", 2.5, "iterations: should be a valid integer"),
        ("iterations", True, "iterations: should be a valid integer"),
        ("channels", {}, "channels: "),
        ("channels.pet.type", "ct", 'channels.pet: needs type = "pet"'),
        ("channels.pet.alpha", "0,5", "without quotes"),
        ("channels.pet.alpha", float("nan"), "finite"),
        ("channels.pet.alpha", [1, 0], "channels.pet.alpha: must be above 0, not 0"),
        ("channels.pet.own_weight", 1.5, "must lie in [0, 1], not 1.5"),
        ("channels.pet.data", "counts.npy", "either data"),
        ("channels.pet.scanner.radius", 3, "scanner: unknown key 'radius'"),
        ("channels.pet.randoms", "absent.npy", "absent.npy: no such file"),
        ("channels.mri.sampling", "random", "the key 'fraction' is missing"),
        ("priors", {"../t1": "t1.npy"}, "without /"),
        ("priors", {"mri": "t1.npy"}, "both a channel and a prior"),
    ],
)
def test_a_fault_gets_one_line_that_names_it(tmp_path, key, value, message):
    with pytest.raises((ValueError, FileNotFoundError), match=re.escape(message)) as caught:
        load(write(tmp_path, edited(key, value)))
    assert "\n" not in str(caught.value)


VALUES = st.recursive(
    st.booleans() | st.integers() | st.floats() | st.text(max_size=5),
    lambda inner: st.lists(inner, max_size=3) | st.dictionaries(st.sampled_from(["file", "kind", "x"]), inner),
    max_leaves=5,
)
KEYS = [*schema.Config.model_fields, *(f"channels.pet.{key}" for key in schema.PET.model_fields)]


@given(st.sampled_from(KEYS), VALUES)
def test_any_value_is_refused_or_survives_writing(key, value):
    try:
        config = parse_config(edited(key, value))
    except ValueError as error:
        assert key.split(".")[0] in str(error) or key == "version"
    else:
        assert repr(tables(parse_config(tables(config)))) == repr(tables(config))


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16", "utf-16-be"])
def test_windows_encodings(tmp_path, encoding):
    clean, saved = write(tmp_path, edited("title", "Schädel")), tmp_path / "größe.toml"
    saved.write_bytes(clean.read_text("utf-8").replace("\n", "\r\n").encode(encoding))
    assert read_config(saved) == read_config(clean)


@pytest.mark.parametrize("path", SHIPPED, ids=lambda path: path.stem)
def test_shipped_configs_are_valid(path):
    config = read_config(path)
    arguments = arguments_of(config, Files(path.parent, path.parent, torch.float32))
    assert all(len(arguments[key]) == len(config.channels) for key in {"alpha", "solver"} & set(arguments))


def test_the_docs_name_every_key():
    text = (ROOT / "docs" / "config.md").read_text("utf-8")
    models = [m for m in vars(schema).values() if isinstance(m, type) and issubclass(m, schema.Table)]
    keys = {key.rstrip("_") for model in [*models, Source] for key in model.model_fields}
    assert not {key for key in keys if not re.search(rf"`\[?{key}\b", text)}


def test_parameters_reach_the_solver_and_come_back(tmp_path):
    content, own = phantom_config(), np.random.default_rng(0).uniform(size=(24, 22)).astype("f4")
    pet, mri = content["channels"].values()
    del pet["own_weight"], mri["own_weight"]
    pet |= {"alpha": [0.1, 0.05], "weights": {"pet": "own.npy", "t1": "rest.npy"}, "iterations": 2}
    mri["weights"] = {"mri": 0.75, "pet": 0.25}
    content |= {"priors": {"t1": "own.npy"}, "scheme": "bregman", "precision": "float64"}
    experiment = load(write(tmp_path, content, own=own, rest=1 - own))
    result = experiment.run()
    direct = jr.coupled_bregman(
        experiment.channels,
        alpha=(jr.Schedule([0.1, 0.05]), 5),
        iterations=(2, 3),
        weights=[[own, 0, 1 - own], [0.25, 0.75, 0]],
        priors=[own],
        scheme="bregman",
        solver=jr.PDHG(2, None, 2),
    )
    (tmp_path / "elsewhere").mkdir()
    experiment.write_config(tmp_path / "elsewhere" / "again.toml", result.parameters)
    assert result.images[0].dtype == torch.float64
    torch.testing.assert_close(result.images, direct.images)
    torch.testing.assert_close(load(tmp_path / "elsewhere" / "again.toml").run().images, result.images, rtol=0, atol=0)


@pytest.mark.parametrize("method", sorted(jr.baselines.METHODS))
def test_every_baseline_runs_and_reruns(tmp_path, method):
    content = phantom_config() | {"method": method}
    for table in content["channels"].values():
        del table["own_weight"]
        if method == "osem":
            del table["alpha"]
    if method in ("mlem", "osem", "zero_filling"):
        del content["solver"]
    experiment = load(write(tmp_path, content))
    result = experiment.run()
    experiment.write_config(tmp_path / "again.toml", result.parameters)
    torch.testing.assert_close(load(tmp_path / "again.toml").run().images, result.images, rtol=0, atol=0)


@given(
    st.lists(st.sampled_from(["1", "-1", ":", "::-1", "1::2", "3:0:-2"]), min_size=3, max_size=3),
    st.randoms(),
)
def test_a_part_of_a_volume_keeps_each_voxel_in_its_place(items, random):
    items[random.randrange(3)] = "::-1"
    affine = np.array([[0, 2, 0, 5], [-1, 0, 0.5, 6], [0, 0, 3, 7], [0, 0, 0, 1.0]])
    volume = jr.io.Image(np.arange(120).reshape(4, 5, 6), affine, (1, 2, 3))
    kept = sum(":" in item for item in items)
    part = part_of(volume, ", ".join(items), random.sample(range(kept), kept))
    for index, value in np.ndenumerate(part.array):
        here = part.affine @ [*(*index, 0, 0)[:3], 1]
        np.testing.assert_allclose(here, affine @ [*np.unravel_index(value, (4, 5, 6)), 1])


def test_file_names_are_safe_and_distinct():
    assert file_stems(["pet", "T1 (fast)", "..é"]) == ["pet", "T1_fast", "é"]
    assert file_stems(["PET", "pet", "nul"]) == ["1-PET", "2-pet", "3-nul"]
