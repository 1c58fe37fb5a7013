import struct
import sys

import numpy as np
import pytest

from jointrecon_torch.io import read
from tests.io.checks import assert_refused

twixtools = pytest.importorskip("twixtools")

RANDOM = np.random.default_rng(0)
IMAGES = RANDOM.normal(size=(2, 3, 8, 6)) + 1j * RANDOM.normal(size=(2, 3, 8, 6))  # Slices, coils, readout, phase.
PROTOCOL = {
    "sKSpace.lBaseResolution": 8,
    "sKSpace.lPhaseEncodingLines": 6,
    "sKSpace.lPartitions": 64,  # A 2D protocol has one all the same.
    "sKSpace.ucDimension": "0x2",
    "sKSpace.ucTrajectory": 1,
    "sKSpace.dPhaseOversamplingForDialog": 0.5,
    "sSliceArray.asSlice[0].dReadoutFOV": 16.0,
    "sSliceArray.asSlice[0].dPhaseFOV": 12.0,
    "sSliceArray.asSlice[0].dThickness": 4.0,
}


def fft(image):
    return np.fft.fftshift(np.fft.fft2(np.fft.ifftshift(image, (-2, -1)), norm="ortho"), (-2, -1))


def block(data, flags=(), line=0, centre=3, number=0):
    found = twixtools.mdb.Mdb_local(data)
    found.set_flags(list(flags))
    found.mdh.Counter.Lin, found.mdh.Counter.Sli, found.mdh.CenterLin, found.mdh.CenterCol = line, number, centre, 8
    found.mdh.SliceData.SlicePos.Tra, found.mdh.SliceData.Quaternion[0] = 5 * number, 1
    return found


def lines():
    wide = fft(np.pad(IMAGES, [(0, 0), (0, 0), (4, 4), (0, 0)], constant_values=9))
    return [
        block(wide[s, :, :: -1 if y % 2 else 1, y], ["REFLECT"] * (y % 2), y, number=s) for s, y in np.ndindex(2, 6)
    ]


def save(folder, *scans, **changes):
    text = "".join(f"{key} = {value}\n" for key, value in (PROTOCOL | changes).items())
    buffer = f"### ASCCONV BEGIN ###\n{text}\n### ASCCONV END ###".encode()
    body = b"MeasYaps\0" + struct.pack("<I", len(buffer)) + buffer
    header = np.frombuffer(struct.pack("<II", len(body) + 8, 1) + body, "S1")
    (path := folder / "meas.dat").unlink(missing_ok=True)
    twixtools.write_twix([{"hdr_str": header, "mdb": blocks} for blocks in scans], str(path))
    return path


def test_slices_with_a_reference_scan_and_the_noise_of_an_adjustment(tmp_path):
    reference = [block(np.ones((3, 16)), ["PATREFSCAN"], y, centre=1, number=s) for s, y in np.ndindex(2, 2)]
    feedback = block(np.ones((3, 4)), ["RTFEEDBACK"])
    kspace = read(save(tmp_path, [block(np.ones((3, 20)), ["NOISEADJSCAN"])], [feedback, *reference, *lines()]))
    # The normal of this quaternion points to the feet, so the slice at +5 mm comes first.
    np.testing.assert_allclose(kspace.array, np.moveaxis(fft(IMAGES)[::-1], 0, -1), atol=1e-4)
    assert (kspace.slices, kspace.voxel_size, kspace.noise.shape) == (True, (2, 3, 5), (3, 20))
    np.testing.assert_allclose(kspace.affine @ [4, 3, 0, 1], [0, 0, 5, 1])
    np.testing.assert_array_equal(kspace.calibration_mask[0, :, 0], [0, 0, 1, 1, 0, 0])


def test_what_cannot_be_read_is_named(tmp_path, monkeypatch):
    assert_refused(save(tmp_path, lines(), **{"sKSpace.ucTrajectory": 2}), "not Cartesian")
    assert_refused(save(tmp_path, [block(np.ones((3, 16)), ["PHASCOR", "REFLECT"]), *lines()]), "EPI")
    whole = (path := save(tmp_path, lines())).read_bytes()
    path.write_bytes(whole[:-2000])
    assert_refused(path, "truncated")
    path.write_bytes(whole[:-4000] + bytes(4000))
    assert_refused(path, "damaged")
    path.write_text("1 2 3\n" * 100)
    assert_refused(path, "not Siemens twix")
    monkeypatch.setitem(sys.modules, "twixtools", None)
    assert_refused(path, "pip install")
