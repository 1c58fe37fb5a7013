"""The scanner lies rightly in the patient's space, whatever the files' axes, and the grid holds the activity."""

import nibabel
import numpy as np
import pytest
import torch

import jointrecon_torch as jr
from jointrecon_torch.app import load
from tests.app import scans
from tests.app.cases import command, images, write
from tests.app.scans import APART, BIN, BINS, DETECTORS, RADIUS, RINGS, Blob, centroid, lattice, save_image, to_lps

SOURCE = Blob(np.array([22.0, -13, 3]), 5.0, 40.0)
FIRST_RING = np.array([0, 0, (RINGS - 1) / 2 * APART])
"""From STIR's origin to the scanner's centre."""


def pet_files(folder, rng, kind, position, source, body):
    """The table of a PET channel, and the scanner's centre in LPS."""
    most, arc = (3 if "oblique" in kind else 0), kind == "arc"
    offset = 0.0 if kind == "array" else float(rng.uniform(-8, 8))
    ends = scans.ends(most, arc, offset)
    counts = source.along(*ends) * np.exp(-body.along(*ends))
    if kind == "mashed":
        counts = counts.reshape(RINGS, -1, 2, BINS).sum(2)
    table, centre = {"type": "pet"}, to_lps(position) @ FIRST_RING
    if "array" in kind:
        np.save(folder / "pet.npy", counts.round())
        scanner = {"kind": "ring", "radius": RADIUS, "detectors": DETECTORS, "bins": BINS}
        whole = {"kind": "cylinder", "rings": RINGS, "ring_spacing": APART, "max_ring_difference": most}
        table |= {"data": "pet.npy", "scanner": scanner | (whole | {"view_offset": offset} if most else {})}
        table |= {"orientation": position} | ({} if most else {"voxel_size": [APART, BIN, BIN]})
    else:
        table["data"] = scans.save_sinogram(folder, counts.round(), position, most, arc, offset)
    if "array" in kind or rng.random() < 0.3:
        centre = rng.uniform(-200, 200, 3)
        table["scanner_centre"] = (centre * [-1, -1, 1]).tolist()
    return table, centre


def stir_image(folder, position, body, pixels, shift=0.0):
    """On STIR's planes, half a ring apart, with the scanner's axis at index n // 2."""
    shape, first = (2 * RINGS - 1, pixels, pixels), -(pixels // 2) * 5.0 + shift
    across = first + (pixels - 1) * 2.5
    points = lattice(shape, np.diag([5, 5, APART / 2])[:, ::-1], [across, across, 0])
    keys = {"number of dimensions": 3}
    for axis, size, step, start in zip((1, 2, 3), shape[::-1], (5, 5, APART / 2), (first, first, 0), strict=True):
        keys |= {f"matrix size [{axis}]": size, f"scaling factor (mm/pixel) [{axis}]": step}
        keys[f"first pixel offset (mm) [{axis}]"] = start
    return scans.save_interfile(folder / "mu.hv", body.at(points), keys, position)


@pytest.mark.parametrize("seed", range(12))
def test_a_source_is_found_in_every_output(tmp_path, seed):
    rng, position = np.random.default_rng(seed), scans.POSITIONS[seed % 8]
    source = Blob(rng.uniform(-1, 1, 3) * [26, 26, 6], 5.0, 40.0)
    body = Blob(source.centre + rng.uniform(-1, 1, 3) * [14, 14, 6], 15.0, 0.015)
    kind = ["arc", "ring", "mashed", "oblique", "array", "oblique array"][seed % 6]
    pet, centre = pet_files(tmp_path, rng, kind, position, source, body)
    axes = to_lps(position)

    def image(name, kind, blob, sizes, voxel, tilt, shift):
        steps = scans.random_axes(rng, tilt) * rng.uniform(0.95, 1.05, 3) * voxel
        points = lattice(rng.integers(*sizes, 3), steps, centre + axes @ blob.centre + rng.uniform(-shift, shift, 3))
        return save_image(tmp_path, name, kind, blob.at((points - centre) @ axes), points)

    if seed % 4 == 0 and "D" not in position:
        pet["attenuation"] = stir_image(tmp_path, position, body, int(rng.integers(34, 38)), rng.uniform(-5, 5))
    else:
        pet["attenuation"] = image("mu", rng.choice(["nifti", "dicom"]), body, (26, 30), 5.0, 0, 10)
    kind = ["nifti", "ismrmrd", "dicom"][seed // 2 % 3]
    data = image("mri", kind, source, (11, 14), 3.5, 15 * (seed % 2), 5)
    channels = {"pet": pet, "mri": {"type": "mri" if kind == "ismrmrd" else "image", "data": data}}
    config = write(tmp_path, {"method": "mlem", "iterations": 8, "channels": channels})
    if seed < 3:
        assert command("run", config, "--out", tmp_path / "out", "--quiet") == 0
        saved = {name: nibabel.load(tmp_path / "out" / f"{name}.nii.gz") for name in channels}
        outputs = [(np.asarray(file.dataobj), file.affine) for file in saved.values()]
        outputs += [(array, saved[name].header.get_qform()) for name, array in images(tmp_path / "out").items()]
        again = load(tmp_path / "out" / "config.toml").run().images
        np.testing.assert_array_equal(again[0], outputs[0][0])
    else:
        experiment = load(config)
        outputs = [(u.numpy(), experiment.grid.affine) for u in experiment.run().images]

    for array, affine in outputs:
        assert np.linalg.norm(centroid(array, affine) - centre - axes @ source.centre) < 3.5 / 2 * 0.95
    # The attenuation halves the counts, so the total is right only if the μ-map lies rightly too.
    assert outputs[0][0].sum() * abs(np.linalg.det(outputs[0][1])) == pytest.approx(source.total, rel=0.04)


def sinogram(folder, position="HFS", **keys):
    return {"type": "pet", "data": scans.save_sinogram(folder, SOURCE.along(*scans.ends()).round(), position, **keys)}


def found(folder, pet, **more):
    experiment = load(write(folder, {"channels": {"pet": pet}, **more}))
    return centroid(jr.plain_reconstruction(experiment.channels[0], 6).numpy(), experiment.grid.affine)


def t1(folder, centre, axes=(0, 1, 2)):
    steps, shape = np.diag([BIN, BIN, -APART])[:, axes], np.array([27, 27, RINGS])[list(axes)]
    return save_image(folder, "t1", "nifti", np.ones(shape), lattice(shape, steps, centre))


def test_a_sinogram_alone_is_oriented(tmp_path, caplog):
    np.testing.assert_allclose(found(tmp_path, sinogram(tmp_path, "FFS")), [-22, -13, 24], atol=0.5)
    assert not caplog.text


@pytest.mark.parametrize(("height", "notice"), [(-21, False), (300, True)])
def test_an_affine_names_the_grid_but_cannot_mirror_the_header(tmp_path, caplog, height, notice):
    pet = sinogram(tmp_path) | {"affine": t1(tmp_path, [0, 0, height], (1, 2, 0))}
    np.testing.assert_allclose(found(tmp_path, pet), [22, -13, height - 3], atol=0.5)
    assert ("overrides the position in its header" in caplog.text) == notice


def test_what_is_not_stated_is_said(tmp_path, caplog):
    pet = sinogram(tmp_path, None)
    assert load(write(tmp_path, {"channels": {"pet": pet}})).grid.affine is None
    assert "the NIfTI has none" in caplog.text
    priors = {"t1": t1(tmp_path, [5, 6, 70])}
    np.testing.assert_allclose(found(tmp_path, pet, priors=priors), [27, -7, 67], atol=0.5)
    assert "head first and supine, with the scanner's centre at RAS (-5, -6, 70) mm" in caplog.text
    found(tmp_path, sinogram(tmp_path, extra={"start horizontal bed position (mm)": 40}))
    assert "a bed position of (40.0, 0) mm" in caplog.text


def test_images_in_other_coordinates_are_refused(tmp_path):
    with pytest.raises(ValueError, match=r"t1, centred at RAS \(0, 0, 300\) mm, lies outside.*scanner_centre"):
        found(tmp_path, sinogram(tmp_path), priors={"t1": t1(tmp_path, [0, 0, 300])})
    with pytest.raises(ValueError, match="scanner_centre needs orientation"):
        found(tmp_path, sinogram(tmp_path, None) | {"scanner_centre": [0, 0, 0]})


def test_plain_arrays_lie_as_the_scanner(tmp_path, caplog):
    array = np.random.default_rng(0).random((RINGS, 30, 30), "f4")
    channels = {"pet": sinogram(tmp_path) | {"truth": "a.npy"}, "a": {"type": "image", "data": "a.npy"}}
    experiment = load(write(tmp_path, {"channels": channels, "grid": {"voxel_size": [APART, 4, 4]}}, a=array))
    assert nibabel.aff2axcodes(experiment.grid.affine) == ("I", "P", "L")
    assert isinstance(experiment.channels[0].operator, jr.PETProjector)
    np.testing.assert_array_equal(experiment.references[0].truth, array)
    assert "No position is stated for a" in caplog.text


@pytest.mark.parametrize("most", [0, 3])
def test_a_bed_outside_the_grid_attenuates(tmp_path, most):
    bed, ends = Blob(np.array([0.0, 58, 0]), 9.0, 0.03), scans.ends(most)
    pet = {"type": "pet", "data": scans.save_sinogram(tmp_path, SOURCE.along(*ends).round(), "HFS", most)}
    points = lattice((40, 41, 39), np.eye(3) * 2, [0, 58, -21])
    mu = save_image(tmp_path, "mu", "nifti", bed.at((points - [0, 0, -21]) @ to_lps("HFS")), points)
    pet |= {"attenuation": mu, "shape": [RINGS, 20, 20], "voxel_size": [APART, 4, 4]}
    factors = load(write(tmp_path, {"channels": {"pet": pet}})).channels[0].operator.factors
    np.testing.assert_allclose(factors, np.exp(-bed.along(*ends)), atol=0.025)
    assert factors.min() < 0.6


@pytest.mark.parametrize("randoms", [0, 20])
def test_the_grid_grows_only_where_the_data_see_activity(tmp_path, caplog, randoms):
    """The randoms are not in the model, and are no reason to grow."""
    near, far = Blob(np.zeros(3), 8.0, 10.0), Blob(np.array([45.0, 0, 0]), 6.0, 10.0)
    points = lattice((20, 21, 16), np.eye(3) * 3, [0, 0, -21])
    other = {"type": "image", "data": save_image(tmp_path, "t1", "nifti", np.ones(points.shape[:3]), points)}

    def loaded(*blobs, **more):
        counts = np.random.default_rng(0).poisson(sum(blob.along(*scans.ends()) for blob in blobs) + randoms)
        pet = {"type": "pet", "data": scans.save_sinogram(tmp_path, counts, "HFS")}
        return load(write(tmp_path, {"channels": {"pet": pet, "t1": other}, **more}))

    assert loaded(near).grid.shape == (20, 21, 16)
    assert not caplog.text
    experiment = loaded(near, far)
    assert experiment.grid.shape[1:] == (21, 16)
    assert 29 <= experiment.grid.shape[0] <= 35
    torch.testing.assert_close(
        experiment.channels[1].operator(torch.ones(experiment.grid.shape)), torch.ones(20, 21, 16)
    )
    assert loaded(near, far, grid={"shape": [20, 21, 16]}).grid.shape == (20, 21, 16)
    assert "of the activity that pet sees lies outside the grid" in caplog.text


def test_a_simulated_scanner_stands_around_the_patient(tmp_path):
    """The file's first axis runs from left to right, and must not become the scanner's."""
    points = lattice((24, 23, 10), np.eye(3) * 4, [50, 0, 200])
    blob = Blob(np.array([75.0, -10, 204]), 5.0, 1.0)
    scanner = {"kind": "cylinder", "radius": RADIUS, "detectors": DETECTORS, "bins": BINS, "rings": RINGS}
    pet = {"type": "pet", "scanner": scanner | {"ring_spacing": APART, "span": 3}}
    pet["simulate"] = {"image": save_image(tmp_path, "u", "nifti", blob.at(points), points), "counts": 1e6}
    np.testing.assert_allclose(found(tmp_path, pet), blob.centre, atol=0.5)
