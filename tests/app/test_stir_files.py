"""STIR's corrections and images mean here what they mean to STIR."""

import tomllib

import numpy as np
import pytest
import torch

import jointrecon_torch as jr
from jointrecon_torch import io
from jointrecon_torch.app import load
from tests.app import scans
from tests.app.cases import command, load_channel, write
from tests.app.scans import Blob, centroid, lattice
from tests.io.test_interfile import save
from tests.io.test_stir import SPAN_3, written

BODY = Blob(np.array([10.0, -6, 4]), 12.0, 0.02)
GRID = {"shape": [15, 12, 12], "voxel_size": [4.0, 8.0, 8.0]}


def stir_image(folder, name, planes, position, offset=0.0):
    """Of the body, as STIR's projectors see a volume with this offset along the axis."""
    keys = {"number of dimensions": 3}
    for axis, size, first in [(1, 24, -48), (2, 24, -48), (3, planes, offset)]:
        keys |= {f"matrix size [{axis}]": size, f"scaling factor (mm/pixel) [{axis}]": 4}
        keys[f"first pixel offset (mm) [{axis}]"] = first
    values = BODY.at(lattice((planes, 24, 24), 4 * np.eye(3)[:, ::-1], [-2, -2, offset]))
    return scans.save_interfile(folder / name, values, keys, position)


def sinogram(folder, name, values=None, **options):
    """Of span 3. `values` broadcast to its planes, in the order of a scanner's, and by default are a source's."""
    keys, source = written([SPAN_3[index] for index in (2, 1, 3)], **options)
    keys |= {"patient rotation": "supine", "name of data file": f"{name}.s"}
    path = save(folder, keys, source)
    shape = io.read_scanner(path).data_shape
    (source.round() if values is None else np.broadcast_to(values, shape)).astype("<f4").tofile(folder / f"{name}.s")
    return path.rename(folder / f"{name}.hs").name


@pytest.mark.parametrize("most", [0, 2])
@pytest.mark.parametrize(("planes", "position", "offset"), [(31, "FFS", 0), (20, None, 0), (25, "HFDL", 8)])
def test_a_mu_map_lies_as_for_stirs_projectors(tmp_path, caplog, most, planes, position, offset):
    ends = scans.ends(most)
    pet = {"type": "pet", "data": scans.save_sinogram(tmp_path, (500 * BODY.along(*ends)).round(), "FFS", most)}
    channel = load_channel(tmp_path, pet | {"attenuation": stir_image(tmp_path, "mu.hv", planes, position, offset)})
    np.testing.assert_allclose(channel.operator.factors, np.exp(-BODY.along(*ends)), atol=0.025)
    assert ("first pixel offset" in caplog.text) == bool(offset)


def test_priors_and_truths_lie_so_too(tmp_path):
    pet = {"type": "pet", "data": scans.save_sinogram(tmp_path, (500 * BODY.along(*scans.ends())).round(), "FFP")}
    image = stir_image(tmp_path, "t1.hv", 21, None)
    content = {"priors": {"t1": image}, "channels": {"pet": pet | {"truth": image}}}
    experiment = load(write(tmp_path, content))
    for found in (experiment.arguments["priors"][0], experiment.references[0].truth):
        np.testing.assert_allclose(centroid(found, experiment.grid.affine), [10, 6, 25], atol=0.5)
    stir_image(tmp_path, "t1.hv", 21, None, offset=-8)
    with pytest.raises(ValueError, match=r"t1: .*patient orientation"):
        load(write(tmp_path, content))


def test_the_header_for_analyze_has_the_thickness_in_mm(tmp_path):
    keys = {"total number of images": 2, "slice thickness (pixels)": 3}
    for axis in (1, 2):
        keys |= {f"matrix size [{axis}]": 4, f"scaling factor (mm/pixel) [{axis}]": 2}
    scans.save_interfile(tmp_path / "a.ahv", np.ones((2, 4, 4)), keys)
    assert io.read(tmp_path / "a.ahv").voxel_size == (3, 2, 2)


@pytest.mark.parametrize("most", [0, 2])
def test_the_additive_term_is_multiplied_by_all_factors(tmp_path, caplog, most):
    acf = np.exp(BODY.along(*scans.ends(most)))
    pet = {"type": "pet", "data": scans.save_sinogram(tmp_path, np.ones_like(acf), "HFS", most), "additive": "add.npy"}
    for keys in ({"correction_factors": "acf.npy"}, {"attenuation": stir_image(tmp_path, "mu.hv", 25, "HFS")}):
        channel = load_channel(tmp_path, pet | keys | {"factors": 2.0}, acf=acf, add=3 * acf)
        np.testing.assert_allclose(channel.fidelity.background, 6, rtol=0.04)
    assert "acf.npy" not in caplog.text
    load_channel(tmp_path, pet | keys | {"correction_factors": "acf.npy"})
    assert "applies again" in caplog.text
    load_channel(tmp_path, pet | {"factors": "acf.npy"})
    assert "give it as correction_factors" in caplog.text


@pytest.mark.parametrize("mashing", [1, 2])
def test_the_lines_of_a_bin_count_once(tmp_path, caplog, mashing):
    pet = {"type": "pet", "data": sinogram(tmp_path, "measured", mashing=mashing), **GRID}
    plain = load_channel(tmp_path, pet)
    pairs, views = plain.operator.scanner.lines_per_bin()
    image = torch.rand(plain.shape)

    def ratio(**keys):
        caplog.clear()
        return (load_channel(tmp_path, pet | keys).operator(image) / plain.operator(image))[:, 0, 12].numpy()

    ones, lines = (sinogram(tmp_path, *given, mashing=mashing) for given in [("ones", 1), ("lines", pairs * views)])
    np.testing.assert_allclose(ratio(factors=lines), 1, rtol=1e-4)
    assert "ring pairs" not in caplog.text
    np.testing.assert_allclose(ratio(factors=ones), 1, rtol=1e-4)
    assert "sums its lines" in caplog.text
    np.testing.assert_allclose(ratio(factors=lines, factors_count_lines=False), pairs.ravel() * mashing, rtol=1e-4)
    np.testing.assert_allclose(ratio(data=ones), 1 / pairs.ravel() / mashing, rtol=1e-4)
    assert "mean of its lines" in caplog.text


@pytest.mark.parametrize(
    ("names", "keys"),
    [
        (["my_acfs", "norm"], {"correction_factors": ["my_acfs.hs", "norm.hs"]}),
        (["attenuation", "efficiencies"], {"factors": ["attenuation.hs", "efficiencies.hs"]}),
        (["my_acfs", "attenuation", "randoms"], {"correction_factors": "my_acfs.hs", "randoms": "randoms.hs"}),
        (["mult", "norm", "add_sino", "randoms"], {"factors": "mult.hs", "additive": "add_sino.hs"}),
    ],
)
def test_init_applies_each_correction_once(tmp_path, monkeypatch, names, keys):
    """The counts have time of flight, which only the additive term needs."""
    monkeypatch.chdir(tmp_path)
    survival, timed = 1 - 0.5 * np.hanning(25), {"timings": [-2, -1, 0, 1, 2]}
    values = {"my_acfs": 1 / survival, "attenuation": survival, "mult": 3 * survival}
    files = [sinogram(tmp_path, name, values.get(name, 2), **(timed if "add" in name else {})) for name in names]
    files += [sinogram(tmp_path, "prompts_with_randoms", **timed), stir_image(tmp_path, "mu.hv", 15, "FFS")]
    assert command("init", *files) == 0
    pet = tomllib.loads((tmp_path / "config.toml").read_text(encoding="utf-8"))["channels"]["pet"]
    assert pet == {"type": "pet", "data": "prompts_with_randoms.hs", "fwhm": 4.0, **keys}


@pytest.mark.parametrize(
    ("case", "keys"),
    [
        ("span3", {"data": "prompts.hs", "factors": "mult_factors.hs"}),
        ("corrections", {"data": "prompts.hs", "correction_factors": "acf.hs"}),
        (
            "corrections",
            {"data": "prompts_with_randoms.hs", "factors": "mult_factors.hs", "additive": "additive_term.hs"},
        ),
    ],
)
def test_cylinders_that_stir_simulated_are_uniform(tmp_path, data_dir, case, keys):
    if not (folder := data_dir / "stir" / case).is_dir():
        pytest.skip("needs the scans that STIR simulated")
    pet = {"type": "pet", "shape": [8, 25, 25], "voxel_size": 8.0, **keys}
    pet |= {"shape": [15, 25, 25], "voxel_size": [4.0, 8.0, 8.0]} if case == "span3" else {}
    image = jr.plain_reconstruction(load(write(tmp_path, {"channels": {"pet": pet}}), folder).channels[0], 20)
    np.testing.assert_allclose(image[2:-2, 9:16, 9:16].mean((1, 2)), 100, rtol=0.04)
