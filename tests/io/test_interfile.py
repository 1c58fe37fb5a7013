import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from jointrecon_torch.io import describe, read
from tests.io.checks import ENCODINGS, assert_refused

VALUES = np.arange(60, dtype="<f4").reshape(3, 4, 5)
COMMON = {
    "name of data file": "größe.v",
    "imagedata byte order": "LITTLEENDIAN",
    "!number format": "float",
    "!number of bytes per pixel": 4,
    "!matrix size [1]": 5,
    "!matrix size [2]": 4,
}
IMAGE = COMMON | {
    "number of dimensions": 3,
    "!matrix size [3]": 3,
    **{f"scaling factor (mm/pixel) [{axis}]": axis + 0.5 for axis in (1, 2, 3)},
    **{f"first pixel offset (mm) [{axis}]": -10 * axis for axis in (1, 2, 3)},
}
SINOGRAM = COMMON | {
    "applied corrections": "{normalisation, arc correction}",
    "matrix axis label [1]": "tangential coordinate",
    "matrix axis label [2]": "view",
    "matrix axis label [3]": "axial coordinate",
    "matrix axis label [4]": "segment",
    "!matrix size [3]": "{ 3}",
    "!matrix size [4]": 1,
    "minimum ring difference per segment": "{ -1}",
    "maximum ring difference per segment": "{ 1}",
    "Distance between rings (cm)": 0.6,
    "Default bin size (cm)": 0.2,
    "Inner ring diameter (cm)": 60,
    "Average depth of interaction (cm)": 0.7,
    "Number of detectors per ring": 8,
    "View offset (degrees)": -5,
}


def text_of(keys, separator=" := "):
    keys = {"!INTERFILE": "", **keys, "!END OF INTERFILE": ""}
    return "".join(f"{key}{separator}{value}\n" for key, value in keys.items())


def save(folder, keys, values=VALUES):
    (folder / "größe.v").write_bytes(values.tobytes())
    (folder / "größe.hv").write_text(text_of(keys), encoding="utf-8")
    return folder / "größe.hv"


@given(
    st.permutations(list(IMAGE)),
    st.sampled_from(ENCODINGS),
    st.sampled_from(["", "\ufeff"]),
    st.sampled_from(["\n", "\r\n", "\r", " ; a comment := 7\n\n\t"]),
    st.sampled_from([str, str.upper, str.lower, str.title]),
    st.sampled_from([":=", " := ", "\t:=\u00a0"]),
    st.sampled_from(["<f4", ">f4", ">f8", "<i2", ">u2", "u1"]),
)
def test_headers_as_people_save_them(tmp_path_factory, keys, encoding, mark, newline, case, separator, dtype):
    dtype = np.dtype(dtype)
    keys = {key: IMAGE[key] for key in keys} | {
        "imagedata byte order": "BIGENDIAN" if dtype.byteorder == ">" else "LITTLEENDIAN",
        "!number format": {"f": "float", "i": "signed integer", "u": "unsigned integer"}[dtype.kind],
        "!number of bytes per pixel": dtype.itemsize,
    }
    path = save(tmp_path_factory.getbasetemp(), keys, VALUES.astype(dtype))
    path.write_bytes((mark + case(text_of(keys, separator)).replace("\n", newline)).encode(encoding))
    image = read(path)
    np.testing.assert_array_equal(image.array, VALUES)
    assert image.array.dtype.isnative
    assert image.voxel_size == (3.5, 2.5, 1.5)
    # Head first and supine: x runs to the left, y to the back and z to the feet.
    np.testing.assert_allclose(image.affine @ [2, 3, 4, 1], [10 - 6, 20 - 7.5, 30 - 7, 1])


@given(st.data(), st.sampled_from([IMAGE, SINOGRAM]))
def test_any_value_is_read_or_refused_for_a_reason(tmp_path_factory, data, keys):
    value = st.text("0123456789-.,{}e naif", max_size=6) | st.integers(-2, 10**12)
    path = save(tmp_path_factory.getbasetemp(), keys | {data.draw(st.sampled_from(list(keys))): data.draw(value)})
    try:
        assert read(path).array.ndim == 3
    except (ValueError, FileNotFoundError) as error:
        assert str(path) in str(error)
        assert "damaged" not in str(error)


@given(st.integers(1, len(text_of(IMAGE)) - 10))
def test_a_header_cut_anywhere_is_refused(tmp_path_factory, length):
    path = save(tmp_path_factory.getbasetemp(), IMAGE)
    path.write_text(text_of(IMAGE)[:length], encoding="utf-8")
    with pytest.raises(ValueError, match=r"truncated|INTERFILE"):
        read(path)


def test_frames_offsets_and_scale_factors(tmp_path):
    keys = {
        "number of time frames": 2,
        "data offset in bytes[1]": 8,
        "image scaling factor[2]": "{1, 2,\\\n 4}",
    }
    path = save(tmp_path, IMAGE | keys, np.concatenate([[0, 0], VALUES.flat, -VALUES.ravel()]).astype("<f4"))
    assert_refused(path, r"more than one frame \(1, 2\)")
    np.testing.assert_array_equal(read(path, select={"frame": 1}).array, VALUES)
    np.testing.assert_array_equal(read(path, select={"frame": 2}).array, -VALUES * [[[1]], [[2]], [[4]]])


def test_the_pair_finds_itself(tmp_path):
    path = save(tmp_path, IMAGE | {"name of data file": "C:\\old\\gro\u0308ße.V"})
    np.testing.assert_array_equal(read(path.with_suffix(".v")).array, VALUES)
    path.with_suffix(".v").unlink()
    with pytest.raises(FileNotFoundError, match="missing"):
        read(path)


def test_a_code_page_matters_only_in_the_file_name(tmp_path):
    path = save(tmp_path, IMAGE)
    path.write_bytes(text_of(IMAGE).encode("cp1252"))
    assert_refused(path, "code page")
    path.with_suffix(".v").rename(tmp_path / "a.v")
    path.write_bytes(text_of(IMAGE | {"name of data file": "a.v", "patient name": "Müller"}).encode("cp1252"))
    np.testing.assert_array_equal(read(path).array, VALUES)


def test_sinogram_geometry(tmp_path):
    sinogram = read(save(tmp_path, SINOGRAM))
    np.testing.assert_array_equal(sinogram.array, VALUES)
    np.testing.assert_allclose(np.degrees(sinogram.angles), [-5, 40, 85, 130])
    assert sinogram.arc_corrected
    assert (sinogram.bin_size, sinogram.plane_spacing, sinogram.ring_radius) == (2, 3, 307)
    mashed = read(save(tmp_path, SINOGRAM | {"Number of detectors per ring": 16, "applied corrections": "{None}"}))
    assert np.degrees(mashed.angles[0]) == pytest.approx(-5 + (0 + 22.5) / 2)
    assert not mashed.arc_corrected


def test_oblique_segments_without_a_scanner_are_dropped_only_on_request(tmp_path):
    keys = SINOGRAM | {
        "matrix axis label [2]": "axial coordinate",
        "matrix axis label [3]": "view",
        "!matrix size [2]": "{2, 3, 2}",
        "!matrix size [3]": 4,
        "!matrix size [4]": 3,
        "minimum ring difference per segment": "{-1, 0, 1}",
        "maximum ring difference per segment": "{-1, 0, 1}",
    }
    oblique = np.full(40, -1, "<f4")
    path = save(tmp_path, keys, np.concatenate([oblique, VALUES.swapaxes(0, 1).ravel(), oblique]))
    assert_refused(path, "oblique planes.*segment")
    assert_refused(path, "oblique planes", select={"segment": 1})
    assert "(segment): 3" in describe(path)
    sinogram = read(path, select={"segment": 0})
    np.testing.assert_array_equal(sinogram.array, VALUES)
    assert sinogram.plane_spacing == 6


@pytest.mark.parametrize(
    ("keys", "cause"),
    [
        (SINOGRAM | {"matrix axis label [5]": "timing positions", "matrix size [5]": 11}, "time-of-flight"),
        (COMMON | {"%total listmode word counts": 10}, "lacks .%number of projections"),
        (COMMON | {"%number of segments": 11, "matrix size [3]": 3}, "only the mMR"),
        (IMAGE | {"!matrix size [3]": 10**10}, "size limit"),
        (IMAGE | {"!matrix size [3]": 10**7}, "truncated"),
        (IMAGE | {"!matrix size [3]": ""}, "lacks"),
        (IMAGE | {"Matrix Size[3]": 2}, "twice"),
        (IMAGE | {"scaling factor (mm/pixel) [3]": "6,75"}, "6,75"),
        (IMAGE | {"imagedata byte order": "PDP"}, "LITTLEENDIAN or BIGENDIAN"),
    ],
)
def test_refusals_name_the_cause(tmp_path, keys, cause):
    assert_refused(save(tmp_path, keys), cause)
