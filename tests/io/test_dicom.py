from unittest import mock

import numpy as np
import pytest
from pydicom import Dataset, FileMetaDataset, dcmread, uid
from pydicom.filereader import read_preamble

from jointrecon_torch.io import describe, read
from tests.io.checks import assert_refused

VOLUME = np.arange(60, dtype=np.int16).reshape(4, 3, 5) - 7
# Sagittal: columns advance to the back, rows to the feet, and so slices to the right.
SAGITTAL = {"ImageOrientationPatient": [0, 1, 0, 0, 0, -1], "PixelSpacing": [2, 0.5]}


def dataset(**attributes):
    result = Dataset()
    result.update(attributes)
    return result


def save(path, pixels, syntax=uid.ExplicitVRLittleEndian, **attributes):
    image = dataset(SOPClassUID=uid.MRImageStorage, SeriesInstanceUID="1.2.3", SeriesNumber=3, Modality="MR")
    image.set_pixel_data(pixels, "MONOCHROME2", 16)
    image.update(attributes)
    image.file_meta = FileMetaDataset()
    image.file_meta.TransferSyntaxUID = uid.ExplicitVRLittleEndian if syntax.is_compressed else syntax
    if syntax.is_compressed:
        image.compress(syntax)
    elif not syntax.is_little_endian:
        image.PixelData = pixels.astype(">i2").tobytes()
    image.save_as(path, enforce_file_format=True)


def save_series(folder, prefix="IM", volume=VOLUME, **attributes):
    for name, k in enumerate([2, 0, 3, 1]):
        place = {"ImagePositionPatient": [10 - 3 * k, 20, 30], "RescaleSlope": k + 1, "RescaleIntercept": -1}
        save(folder / f"{prefix}{name}", volume[k], **SAGITTAL | place | attributes)


def check(image, volume=VOLUME):
    np.testing.assert_array_equal(image.array, volume * np.arange(1, 5)[:, None, None] - 1)
    np.testing.assert_allclose(image.affine @ [3, 2, 4, 1], [-1, -22, 26, 1])
    assert image.voxel_size == (3, 2, 0.5)


@pytest.mark.parametrize(
    "syntax",
    [uid.ExplicitVRLittleEndian, uid.ImplicitVRLittleEndian, uid.ExplicitVRBigEndian, uid.RLELossless],
)
def test_a_series_is_sorted_scaled_and_placed(tmp_path, syntax):
    save_series(tmp_path, syntax=syntax)
    (tmp_path / "notes.txt").write_text("not an image")
    check(read(tmp_path))
    single = read(tmp_path / "IM3")
    np.testing.assert_array_equal(single.array, 2 * VOLUME[1] - 1)
    np.testing.assert_allclose(single.affine @ [2, 4, 0, 1], [-7, -22, 26, 1])


def test_enhanced_multi_frame(tmp_path, monkeypatch):
    shared = dataset(
        PlaneOrientationSequence=[dataset(ImageOrientationPatient=SAGITTAL["ImageOrientationPatient"])],
        PixelMeasuresSequence=[dataset(PixelSpacing=SAGITTAL["PixelSpacing"])],
    )
    frames = [
        dataset(
            PlanePositionSequence=[dataset(ImagePositionPatient=[10 - 3 * k, 20, 30])],
            PixelValueTransformationSequence=[dataset(RescaleSlope=k + 1, RescaleIntercept=-1)],
        )
        for k in (3, 2, 1, 0)
    ]
    groups = {"SharedFunctionalGroupsSequence": [shared], "PerFrameFunctionalGroupsSequence": frames}
    save(tmp_path / "a.DCM", VOLUME[::-1], **groups)
    monkeypatch.setattr("pydicom.filereader.read_preamble", parsings := mock.Mock(wraps=read_preamble))
    check(read(tmp_path / "a.DCM"))
    assert parsings.call_count == 3  # Its kind, its header and its pixels, however many frames there are.


@pytest.mark.parametrize(
    ("attributes", "name", "value"),
    [
        ({"SeriesInstanceUID": "1.2.4", "SeriesNumber": 7}, "series", 7),
        ({"SeriesInstanceUID": "1.2.4"}, "series", "1.2.4"),
        ({"EchoNumbers": 2}, "echo", 2),
        ({"FrameReferenceTime": 60}, "volume", 2),
    ],
)
def test_mixed_folders_need_a_choice(tmp_path, attributes, name, value):
    save_series(tmp_path)
    save_series(tmp_path, "A", -VOLUME, **attributes)
    assert_refused(tmp_path, f"more than one {name}")
    assert "MR" in describe(tmp_path)
    check(read(tmp_path, select={name: value}), -VOLUME)


def test_gaps_and_strays_are_refused(tmp_path):
    assert_refused(tmp_path, "no DICOM image")
    save_series(tmp_path)
    (tmp_path / "IM0").unlink()
    assert_refused(tmp_path, "unevenly spaced")
    axial = {"ImageOrientationPatient": [1, 0, 0, 0, 1, 0], "ImagePositionPatient": [4, 20, 30]}
    save(tmp_path / "IM0", VOLUME[2], **SAGITTAL | axial)
    assert_refused(tmp_path, "differ in orientation")


@pytest.mark.parametrize("length", [0, 50, 140, 200, 400, 500, -45, -4])
def test_a_truncated_last_slice_is_not_dropped(tmp_path, length):
    save_series(tmp_path)
    (tmp_path / "IM2").write_bytes((tmp_path / "IM2").read_bytes()[:length])
    assert_refused(tmp_path, "IM2.*truncated")


@pytest.mark.parametrize(("frames", "cause"), [(100, "size limit"), (1, "truncated")])
def test_large_claims_allocate_nothing(tmp_path, frames, cause):
    save(tmp_path / "a.dcm", VOLUME[0])
    image = dcmread(tmp_path / "a.dcm")
    image.update({"Rows": 30_000, "Columns": 30_000, "NumberOfFrames": frames})
    image.save_as(tmp_path / "a.dcm")
    assert_refused(tmp_path / "a.dcm", cause)
