"""npy, npz, MATLAB, plain HDF5 and cfl, and what all formats share."""

import io
import struct
import subprocess
import sys
import zipfile

import h5py
import numpy as np
import pytest
import scipy.io
from hypothesis import given
from hypothesis import strategies as st

from jointrecon_torch.io import describe, read, write_nifti
from tests.io.checks import ENCODINGS, assert_refused

VALUES = (np.arange(60).reshape(3, 4, 5) * (1 + 2j) + 0.5).astype(np.complex64)


def save_v73(path, array):
    with h5py.File(path, "w", userblock_size=512) as file:
        pairs = np.ascontiguousarray(array.T).view([("real", "f4"), ("imag", "f4")])
        file.create_dataset("scan/k", data=pairs).attrs["MATLAB_class"] = np.bytes_("single")
        file["scan"].attrs["MATLAB_class"] = np.bytes_("struct")
    with path.open("r+b") as file:
        file.write(b"MATLAB 7.3 MAT-file".ljust(124) + b"\0\2IM")


def save_h5(path, array):
    with h5py.File(path, "w") as file:
        file["kspace"] = array


def save_cfl(path, array):
    path.with_suffix(".hdr").write_text(f"# Dimensions\n{' '.join(map(str, array.shape))} 1 1\n")
    path.write_bytes(array.astype("<c8").tobytes(order="F"))


WRITERS = {
    "a.npy": np.save,
    "big-endian.npy": lambda path, array: np.save(path, np.asfortranarray(array.astype(">c8"))),
    "a.npz": np.savez_compressed,
    "v5.mat": lambda path, array: scipy.io.savemat(path, {"k": array, "note": "text"}),
    "v7.mat": lambda path, array: scipy.io.savemat(path, {"k": array}, do_compression=True),
    "v73.mat": save_v73,
    "a.h5": save_h5,
    "a.cfl": save_cfl,
    "a.nii": write_nifti,
    "a.nii.gz": write_nifti,
}


@pytest.fixture(params=WRITERS)
def saved(request, tmp_path):
    path = tmp_path / "Müller 脳" / request.param
    path.parent.mkdir()
    WRITERS[request.param](path, VALUES)
    return path


def test_values_come_back_and_the_file_stays(saved):
    before = saved.read_bytes()
    path = saved.rename(saved.with_name(saved.name.upper()))
    array = read(path).array
    np.testing.assert_array_equal(array, VALUES, strict=True)
    assert array.flags.c_contiguous
    assert array.flags.writeable
    assert "3 × 4 × 5, complex64" in describe(path)
    assert path.read_bytes() == before


@pytest.mark.parametrize("share", [0, 0.02, 0.3, 0.6, 0.99])
def test_truncated_files_are_refused(saved, share):
    content = saved.read_bytes()
    saved.write_bytes(content[: int(share * len(content))])
    assert_refused(saved, "truncated|empty")


def test_the_limit_is_an_argument_or_a_variable(saved, monkeypatch):
    monkeypatch.setenv("JOINTRECON_MAX_BYTES", "479")
    assert_refused(saved, "size limit.*JOINTRECON_MAX_BYTES")
    assert read(saved, max_bytes=480).array.nbytes == 480
    monkeypatch.setenv("JOINTRECON_MAX_BYTES", "plenty")
    with pytest.raises(ValueError, match="positive number of bytes"):
        read(saved)


@pytest.mark.parametrize(("side", "cause"), [(100_000, "size limit"), (20_000, "truncated")])
def test_large_claims_allocate_nothing(tmp_path, side, cause):
    header = io.BytesIO()
    np.lib.format.write_array_header_1_0(header, {"descr": "<f8", "fortran_order": False, "shape": (side, side)})
    (tmp_path / "a.npy").write_bytes(header.getvalue())
    with zipfile.ZipFile(tmp_path / "a.npz", "w") as archive:
        archive.writestr("a.npy", header.getvalue())
    save_cfl(tmp_path / "a.cfl", VALUES)
    (tmp_path / "a.hdr").write_text(f"# Dimensions\n{side} {side}\n")
    scipy.io.savemat(tmp_path / "a.mat", {"a": np.ones((3, 7))})
    content = (tmp_path / "a.mat").read_bytes()
    (tmp_path / "a.mat").write_bytes(content.replace(struct.pack("2i", 3, 7), struct.pack("2i", side, side)))
    for name in ("a.npy", "a.npz", "a.cfl", "a.mat"):
        assert_refused(tmp_path / name, cause)


def test_large_hdf5_datasets_are_refused(tmp_path):
    with h5py.File(tmp_path / "a.h5", "w") as file:
        file.create_dataset("a", (10**6, 10**6), "f8", chunks=True).attrs["MATLAB_class"] = "double"
    assert_refused(tmp_path / "a.h5", "size limit")
    assert_refused((tmp_path / "a.h5").rename(tmp_path / "a.mat"), "size limit")


def test_pickles_are_not_loaded(tmp_path):
    np.save(tmp_path / "a.npy", np.array([{"a": 1}]))
    np.savez(tmp_path / "a.npz", settings=np.array([{"a": 1}]), image=VALUES)
    assert_refused(tmp_path / "a.npy", "pickled")
    assert_refused(tmp_path / "a.npz", "pickled", variable="settings")
    np.testing.assert_array_equal(read(tmp_path / "a.npz", variable="image").array, VALUES)


@pytest.mark.parametrize("name", ["a.npz", "a.mat"])
def test_several_variables_need_a_choice(tmp_path, name):
    path, arrays = tmp_path / name, {"k": VALUES, "mask": np.eye(2, dtype=bool)}
    np.savez(path, **arrays) if name == "a.npz" else scipy.io.savemat(path, arrays)
    assert_refused(path, r"more than one variable \(k, mask\)")
    assert_refused(path, "no variable other, only k, mask", variable="other")
    assert_refused(path, "no 'slice' to choose", variable="k", select={"slice": 1})
    np.testing.assert_array_equal(read(path, variable="mask").array, arrays["mask"], strict=True)
    assert "Variable mask: 2 × 2" in describe(path)


def test_a_matlab_struct_is_named(tmp_path):
    scipy.io.savemat(tmp_path / "a.mat", {"scan": {"k": VALUES}})
    assert_refused(tmp_path / "a.mat", "scan is of class struct")


@given(
    st.lists(st.integers(1, 3), max_size=5),
    st.sampled_from(ENCODINGS),
    st.sampled_from(["", "\ufeff"]),
    st.sampled_from(["\n", "\r\n", "\r", " \n\n"]),
    st.sampled_from(["# Dimensions", "#DIMENSIONS ", "# Command\nones 2 7 7\n# dimensions"]),
    st.sampled_from([" ", "\t", "   "]),
)
def test_cfl_headers_as_people_save_them(tmp_path_factory, sizes, encoding, mark, newline, title, space):
    base, shape = tmp_path_factory.getbasetemp() / "pair", (*sizes, 2)
    np.arange(np.prod(shape), dtype="<c8").tofile(base.with_suffix(".cfl"))
    text = f"{mark}{title}\n{space.join(map(str, (*shape, 1, 1)))}\n# Creator\nBART\n"
    base.with_suffix(".hdr").write_bytes(text.replace("\n", newline).encode(encoding))
    for path in (base, base.with_suffix(".hdr")):
        array = read(path).array
        assert array.shape == shape
        assert array[(0,) * len(sizes)][1] == np.prod(sizes)  # The last axis is the slowest.


@given(st.text("0123456789 -.,e\n#x", max_size=12))
def test_a_cfl_header_matches_its_data_or_is_refused(tmp_path_factory, text):
    path = tmp_path_factory.getbasetemp() / "fuzz.cfl"
    save_cfl(path, np.ones(6, np.complex64))
    path.with_suffix(".hdr").write_text(f"# Dimensions\n{text}")
    try:
        assert read(path).array.size == 6
    except ValueError as error:
        assert "damaged" not in str(error)  # The parser itself named the cause.


def test_missing_and_unknown_files(tmp_path):
    (tmp_path / "a.cfl").write_bytes(bytes(8))
    with pytest.raises(FileNotFoundError, match=r"a\.cfl: a\.hdr.*missing"):
        read(tmp_path / "a.cfl")
    with pytest.raises(FileNotFoundError, match=r"b\.npy: no such file"):
        describe(tmp_path / "b.npy")
    assert_refused((tmp_path / "a.cfl").rename(tmp_path / "a.xyz"), "format is not one of")


def test_import_loads_no_format_library():
    libraries = {"nibabel", "h5py", "ismrmrd", "pydicom", "scipy"}
    code = f"import sys, jointrecon_torch.io; print(sorted({libraries} & set(sys.modules)))"
    assert subprocess.check_output([sys.executable, "-c", code], text=True).strip() == "[]"
