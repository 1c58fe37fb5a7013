import re

import nibabel
import numpy as np
import pytest
import torch

import jointrecon_torch as jr
from jointrecon_torch.app import load, mri_channel
from tests.app.cases import QUICK, SCANNER, command, load_channel, write
from tests.conftest import ROOT

RNG = np.random.default_rng(0)
PET = {"type": "pet", "data": "counts.npy", "scanner": SCANNER, "shape": [21, 21], "voxel_size": 8.0}
ONES = np.ones((20, 31))


def fft(image):
    axes = (-2, -1)
    return np.fft.fftshift(np.fft.fft2(np.fft.ifftshift(image, axes), norm="ortho"), axes)


def coil_images():
    rows, columns = np.mgrid[-1:1:32j, -1:1:30j]
    image = (rows**2 + columns**2 < 0.6) * (1.0 + (rows > 0.2))
    maps = np.stack([np.exp(0.8 * (a * rows + b * columns) + 1j * a * columns) for a in (1, -1) for b in (1, -1)])
    return image, maps / np.linalg.norm(maps, axis=0)


@pytest.mark.parametrize("given", [True, False])
def test_undersampled_coils_unfold(tmp_path, given):
    image, maps = coil_images()
    sampling = {"pattern": "regular", "step": 2, "centre": 16}
    table = {"type": "mri", "data": "k.npy", "coil_axis": -1, "sampling": sampling, "noise": "noise.npy"}
    noise = (RNG.normal(size=(500, 4)) + 1j * RNG.normal(size=(500, 4))) @ (np.eye(4) + 0.2)
    arrays = {"k": np.moveaxis(fft(maps * image), 0, -1), "maps": np.moveaxis(maps, 0, -1), "noise": noise}
    channel = load_channel(tmp_path, table | ({"coils": "maps.npy"} if given else {}), **arrays)
    assert channel.operator.mask.sum() == 24 * 30
    whitening = jr.whitening_matrix(noise.T).numpy()
    # Estimated maps have norm 1 after whitening, so the image takes up the norm of the true ones.
    expected = image if given else image * np.linalg.norm(np.tensordot(whitening, maps, 1), axis=0)
    found = jr.plain_reconstruction(channel).abs().numpy()
    assert np.linalg.norm(found - expected) < (1e-3 if given else 0.03) * np.linalg.norm(expected)


def test_a_trajectory_from_a_file(tmp_path):
    image, points = RNG.normal(size=(9, 8)), RNG.uniform(-0.5, 0.5, (5, 40, 2))
    offsets = np.stack(np.mgrid[-4:5, -4:4]).reshape(2, -1)
    data = np.exp(-2j * np.pi * points @ offsets) @ image.ravel() / np.sqrt(72)
    table = {"type": "mri", "data": "k.npy", "trajectory": "points.npy", "shape": [9, 8]}
    with pytest.raises(ValueError, match="Give units"):
        load_channel(tmp_path, table, k=data, points=points)
    channel = load_channel(tmp_path, table | {"units": "cycles_per_voxel"})
    np.testing.assert_allclose(channel.operator(torch.tensor(image).float()), channel.data, atol=5e-3)


def test_random_lines(tmp_path):
    table = {"type": "mri", "data": "k.npy", "sampling": {"pattern": "random", "fraction": 0.35, "axes": [1]}}
    channel = load_channel(tmp_path, table, k=np.ones((6, 100), complex))
    lines = channel.operator.mask.all(0)
    assert lines.sum() == 35 == (channel.data != 0).sum() / 6
    assert lines[42:58].all()


def test_pet_physics(tmp_path):
    table = PET | {"factors": [2.0, "norm.npy"], "attenuation": "mu.npy", "attenuation_units": "1/cm"}
    arrays = {"counts": ONES, "norm": 3 * ONES, "mu": np.full((21, 21), 0.096)}
    channel = load_channel(tmp_path, table | {"randoms": 0.5, "scatter": "norm.npy"}, **arrays)
    assert float(channel.operator(torch.ones(21, 21))[0, 15]) == pytest.approx(6 * 168 * np.exp(-0.0096 * 168), 1e-4)
    np.testing.assert_allclose(channel.fidelity.background, 3.5)


def test_delayeds_are_smoothed_around_the_gaps(tmp_path):
    ring = {"radius": 150.0, "detectors": 72, "bins": 41, "gap_period": 9}
    detected = jr.RingScanner(**ring).detected()
    counts = RNG.poisson(4.0 * detected)
    table = PET | {"scanner": {"kind": "ring", **ring}, "delayeds": "counts.npy"}
    background = load_channel(tmp_path, table, counts=counts).fidelity.background
    np.testing.assert_allclose(background, 4.0 * detected, rtol=0.1)
    with pytest.raises(ValueError, match="counts in the scanner's gaps"):
        load_channel(tmp_path, table, counts=counts + 1)


@pytest.mark.parametrize(
    ("counts", "message"),
    [
        (-ONES, "negative.*gaussian"),
        (ONES / 2, "fractional.*gaussian"),
        (ONES * np.nan, "finite|NaN"),
        (ONES.T, r"\(31, 20\).*\(20, 31\)"),
    ],
)
def test_bad_counts(tmp_path, counts, message):
    with pytest.raises(ValueError, match=f"channels.scan: .*({message})"):
        load_channel(tmp_path, PET, counts=counts)


def test_corrected_data_is_weighted(tmp_path):
    table = PET | {"fidelity": "gaussian", "variance": "variance.npy", "randoms": 1.0}
    fidelity = load_channel(tmp_path, table, counts=-ONES / 2, variance=4 * ONES).fidelity
    assert float(fidelity(torch.zeros(20, 31))) == pytest.approx(620 * 1.5**2 / 4 / 2)


def test_grids_are_aligned_through_their_affines(tmp_path):
    volume, affine = RNG.uniform(size=(12, 14, 6)).astype("f4"), np.diag([1.0, 1, 3, 1])
    upright = nibabel.Nifti1Image(volume, affine)
    upright.to_filename(tmp_path / "a.nii")
    upright.as_reoriented([[2, -1], [0, 1], [1, -1]]).to_filename(tmp_path / "b.nii")
    upright.slicer[::-1].to_filename(tmp_path / "flipped.nii")
    coarse = volume.reshape(6, 2, 14, 6).mean(1)
    nibabel.save(
        nibabel.Nifti1Image(coarse, affine @ nibabel.affines.from_matvec(np.diag([2.0, 1, 1]), [0.5, 0, 0])),
        tmp_path / "c.nii",
    )
    channels = {name: {"type": "image", "data": f"{name}.nii", "truth": "flipped.nii"} for name in "cab"}
    config = write(tmp_path, {**QUICK, "alpha": 1, "channels": channels, "priors": {"t1": "flipped.nii"}})
    experiment, image = load(config), torch.from_numpy(volume)
    assert experiment.arguments["voxel_size"] == (1, 1, 3)
    for channel, reference in zip(experiment.channels, experiment.references, strict=True):
        torch.testing.assert_close(channel.operator(image), channel.data)
        torch.testing.assert_close(reference.truth, image)
    torch.testing.assert_close(experiment.arguments["priors"], [image])
    assert command("run", config, "--out", tmp_path / "out") == 0
    np.testing.assert_allclose(nibabel.load(tmp_path / "out" / "b.nii.gz").affine, affine)


def test_grids_without_a_relation_are_refused(tmp_path):
    channels = {name: {"type": "image", "data": f"{name}.npy"} for name in "ab"}
    with pytest.raises(ValueError, match=r"channels\.b: .*4 × 5.*5 × 4.*affine"):
        load(write(tmp_path, {"channels": channels}, a=np.ones((4, 5)), b=np.ones((5, 4))))


def test_a_phantom_from_labels(tmp_path):
    labels = np.zeros((3, 20, 20), "u1")
    labels[1, 4:16, 4:16] = 7
    phantom = {"labels": {"file": "labels.npy", "index": "1"}, "shape": [10, 10], "lesion_radius": 0}
    channels = {"u": {"type": "image", "simulate": {"phantom": "pet", "noise": 0}}}
    content = {"phantom": phantom | {"levels": {"7": [3, 0.5]}}, "channels": channels}
    experiment = load(write(tmp_path, content, labels=labels))
    np.testing.assert_allclose(experiment.channels[0].data, 3 * (labels[1, ::2, ::2] > 0), atol=1e-6)


def shipped(name, data_dir):
    path = ROOT / "configs" / "data" / f"{name}.toml"
    return load(path, data_dir / re.search(r"DATA/(\S+)", path.read_text("utf-8"))[1])


@pytest.mark.parametrize(
    ("name", "shape"),
    [
        ("mmr", (172, 172)),
        ("mri-head", (256, 256)),
        ("mri-8coil", (230, 180)),
        ("ismrmrd-cartesian", (256, 256)),
        ("interfile-sinogram", (27, 75, 75)),
        ("interfile-images", (15, 70, 70)),
        ("multicontrast", (182, 218, 16)),
        ("labels", (160, 160)),
    ],
)
def test_public_files_load(data_dir, name, shape):
    assert {channel.shape for channel in shipped(name, data_dir).channels} == {shape}


def test_the_spiral_agrees_with_its_authors(data_dir):
    folder = data_dir / "ismrmrd"
    channel = mri_channel(jr.io.read(folder / "signals_spiralout_clean_slc90.h5"), units="cycles_per_fov")
    torch.testing.assert_close(channel.data, shipped("ismrmrd-spiral", data_dir).channels[0].data)
    theirs = jr.io.read(folder / "reco_spiralout_clean_slc90.h5", variable="images/image_1").array
    assert np.corrcoef(jr.plain_reconstruction(channel).abs().ravel(), theirs.ravel())[0, 1] > 0.98
