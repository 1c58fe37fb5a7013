"""K-space as its formats lay it out. The expected images come from plain sums, or from BART."""

import shutil
import subprocess

import h5py
import numpy as np
import pytest
import torch

import jointrecon_torch as jr
from jointrecon_torch.app import mri_channel
from tests.app.cases import load_channel
from tests.app.test_channels import coil_images, fft
from tests.io.test_arrays import save_cfl
from tests.io.test_mrd import acquisition, save
from tests.operators.checks import check_operator

IMAGE, MAPS = coil_images()
SLICES = np.stack([IMAGE, 2 * IMAGE[::-1], 0.5 * IMAGE])
KSPACE = fft(SLICES[:, None] * MAPS).astype("c8")
VOLUME = np.moveaxis(SLICES, 0, -1)


def error(channel, truth):
    found = jr.plain_reconstruction(channel).abs().numpy()
    assert found.shape == truth.shape
    return np.linalg.norm(found - truth) / np.linalg.norm(truth)


def mri(folder, data, **keys):
    return load_channel(folder, {"type": "mri", "data": data} | keys)


def fastmri(folder, coils=True, mask=None):
    """With twofold oversampling along the readout."""
    wide = np.pad(SLICES[:, None] * MAPS if coils else SLICES, [(0, 0)] * (1 + coils) + [(16, 16), (0, 0)])
    spaces = "".join(
        f"<{name}><matrixSize><x>{x}</x><y>30</y><z>1</z></matrixSize>"
        f"<fieldOfView_mm><x>{2 * x}</x><y>90</y><z>5</z></fieldOfView_mm></{name}>"
        for name, x in (("encodedSpace", 64), ("reconSpace", 32))
    )
    with h5py.File(folder / "file.h5", "w") as file:
        file["kspace"] = (fft(wide) * (1 if mask is None else mask)).astype("c8")
        file["ismrmrd_header"] = f"<ismrmrdHeader><encoding>{spaces}</encoding></ismrmrdHeader>".encode()
        file.update({"reconstruction_rss": SLICES} if mask is None else {"mask": mask.astype("f4")})
    return folder / "file.h5"


@pytest.mark.parametrize("coils", [True, False])
def test_fastmri_is_a_stack_of_slices(tmp_path, coils):
    assert jr.io.read(fastmri(tmp_path, coils)).voxel_size == (2, 3, 5)
    channel = mri(tmp_path, "file.h5")
    assert error(channel, VOLUME) < 0.03
    check_operator(channel.operator.double(), torch.complex128)
    assert error(mri(tmp_path, {"file": "file.h5", "select": {"slice": 1}}), SLICES[1]) < 0.03
    raw = {"file": "file.h5", "variable": "kspace"}
    assert error(mri(tmp_path, raw | {"index": "1"}), np.pad(SLICES[1], [(16, 16), (0, 0)])) < 0.05
    assert mri(tmp_path, raw).shape == (64, 30, 3)


def test_fastmris_mask_and_an_automatic_run(tmp_path):
    lines = (np.arange(30) % 2 == 1) | (abs(np.arange(30) - 15) < 7)
    fastmri(tmp_path, mask=lines)
    channel = mri(tmp_path, "file.h5")
    assert channel.operator.sampled().numpy().reshape(-1, 30).all(0).tolist() == lines.tolist()
    result = jr.coupled_bregman(channel)
    assert np.linalg.norm(result.images[0].abs().numpy() - VOLUME) < 0.06 * np.linalg.norm(VOLUME)
    part = {"file": "file.h5", "variable": "kspace", "index": "0"}
    assert mri(tmp_path, part, mask={"file": "file.h5", "variable": "mask"}).operator.mask[5].tolist() == list(lines)


@pytest.mark.parametrize("axis", [0, 1])
def test_a_mask_of_lines_finds_its_axis_in_square_kspace(tmp_path, caplog, axis):
    lines = np.arange(30) % 3 == 0
    expected = np.broadcast_to(np.expand_dims(lines, 1 - axis), (30, 30))
    table = {"type": "mri", "data": "k.npy", "mask": "m.npy"}
    channel = load_channel(tmp_path, table, k=fft(IMAGE[:30]) * expected, m=lines)
    assert np.array_equal(channel.operator.mask, expected) and not caplog.text
    load_channel(tmp_path, table, k=fft(IMAGE[:30]))
    assert "along the last axis" in caplog.text


@pytest.mark.parametrize("name", ["k", "k.cfl", "k.hdr"])
def test_barts_axes_are_known_by_any_name(tmp_path, name):
    stored = KSPACE.transpose(2, 3, 1, 0).reshape(32, 30, 1, 4, *[1] * 9, 3)
    save_cfl(tmp_path / "k.cfl", stored)
    assert error(mri(tmp_path, name), VOLUME) < 0.03
    save_cfl(tmp_path / "k.cfl", stored.reshape(32, 30, 1, 4, 1, 3))
    with pytest.raises(ValueError, match=r"select = \{ echo = 0 \}"):
        mri(tmp_path, name)
    save_cfl(tmp_path / "maps.cfl", np.stack([np.moveaxis(MAPS, 0, -1)[:, :, None]] * 2, -1))
    assert error(mri(tmp_path, {"file": name, "select": {"echo": 1}}, coils="maps"), SLICES[1]) < 1e-3


@pytest.mark.skipif(not shutil.which("bart"), reason="needs BART")
@pytest.mark.parametrize("coils", [1, 4])
def test_barts_spokes_give_the_image_of_its_cartesian_scan(tmp_path, coils):
    for line in (f"phantom -x 32 -s {coils} -k k", "traj -r -x 64 -y 51 -o 1 wide", "scale 0.5 wide t"):
        subprocess.run(["bart", *line.split()], cwd=tmp_path, check=True)
    subprocess.run(["bart", "phantom", "-k", "-s", str(coils), "-t", "t", "spokes"], cwd=tmp_path, check=True)
    cartesian = jr.plain_reconstruction(mri(tmp_path, "k")).abs().numpy()
    assert error(mri(tmp_path, "spokes", trajectory="t"), cartesian) < 0.25 < error(mri(tmp_path, "k"), cartesian[::-1])


def spokes():
    angles = np.pi * np.arange(52) / 52
    points = (np.arange(64) - 32)[:, None] / 64 * np.stack([np.cos(angles), np.sin(angles)], -1)[:, None]
    waves = [np.exp(-2j * np.pi * points[..., i, None] * (np.arange(n) - n // 2)) for i, n in enumerate((32, 30))]
    return points.astype("f4"), lambda image: np.einsum("...ij,sti,stj->...st", image, *waves) / np.sqrt(32 * 30)


def test_barts_trajectory_brings_its_units_and_slices(tmp_path):
    points, measure = spokes()
    save_cfl(tmp_path / "t.cfl", np.concatenate([(points * (32, 30)).T, np.zeros((1, 64, 52))]))
    save_cfl(tmp_path / "k.cfl", measure(SLICES[:, None] * MAPS).T.reshape(1, 64, 52, 4, *[1] * 9, 3))
    assert error(mri(tmp_path, "k", trajectory="t"), VOLUME) < 0.1


@pytest.mark.parametrize("third", ["kz", "weight", "zero", None])
def test_a_stack_of_stars(tmp_path, third):
    points, measure = spokes()
    data = measure(np.fft.fftshift(np.fft.fft(np.fft.ifftshift(SLICES, 0), axis=0, norm="ortho"), 0))
    lines = []
    for z, s in np.ndindex(3, 52):
        column = {"kz": np.full(64, (z - 1) / 3), "weight": np.hypot(*points[s].T), "zero": np.zeros(64)}.get(third)
        own = points[s] if third is None else np.column_stack([points[s], column]).astype("f4")
        lines.append(acquisition(data[z, s][None], y=s, z=z, trajectory=own))
    path = save(tmp_path, lines, (32, 30, 3), "radial", width=32)
    assert error(mri_channel(jr.io.read(path), units="cycles_per_voxel"), VOLUME) < 0.1


@pytest.mark.parametrize(
    ("array", "keys", "truth", "choice"),
    [
        (KSPACE[0], {"coil_axis": 0}, IMAGE, "coil_axis = 0"),
        (np.moveaxis(fft(SLICES), 0, 1), {"slice_axis": 1}, VOLUME, "slice_axis = 1"),
        (fft(IMAGE)[..., None].view("f8"), {"complex_axis": -1}, IMAGE, "complex_axis = 2"),
    ],
)
def test_a_doubtful_third_axis_stays_depth_with_a_notice(tmp_path, caplog, array, keys, truth, choice):
    np.save(tmp_path / "k.npy", array)
    assert error(mri(tmp_path, "k.npy", **keys), truth) < 0.03
    assert mri(tmp_path, "k.npy", depth_axis=0).shape == array.shape and not caplog.text
    assert mri(tmp_path, "k.npy").shape == array.shape and choice in caplog.text


def test_a_true_volume_gets_no_notice_and_four_axes_a_question(tmp_path, caplog):
    volume = VOLUME.repeat(2, -1)
    np.save(tmp_path / "k.npy", np.fft.fftshift(np.fft.fftn(np.fft.ifftshift(volume), norm="ortho")))
    assert error(mri(tmp_path, "k.npy"), volume) < 1e-5 and not caplog.text
    np.save(tmp_path / "k.npy", KSPACE[..., None].view("f4"))
    with pytest.raises(ValueError, match=r"coil_axis.*slice_axis.*complex_axis"):
        mri(tmp_path, "k.npy")
    assert error(mri(tmp_path, "k.npy", slice_axis=0, coil_axis=1, complex_axis=4), VOLUME) < 0.03


def test_kspace_that_is_not_centred_gets_a_notice(tmp_path, caplog):
    load_channel(tmp_path, {"type": "mri", "data": "k.npy"}, k=np.fft.fft2(IMAGE))
    jr.coupled_bregman(jr.Channel(jr.CartesianMRI(np.ones((32, 30))), jr.Gaussian(np.fft.fft2(IMAGE))), 1.0, 1.0, 1)
    assert ["peaks at index (0, 0), not (16, 15)" in message for message in caplog.messages] == [True, True]


@pytest.mark.parametrize("ndim", [None, 1])
def test_a_mask_of_lines_that_makes_a_batch_gets_a_notice(caplog, ndim):
    jr.coupled_bregman(jr.Channel(jr.CartesianMRI(np.ones(30), ndim=ndim), jr.Gaussian(fft(IMAGE))), 1.0, 1.0, 1)
    assert ("Expand the mask" in caplog.text) == (ndim is None)
