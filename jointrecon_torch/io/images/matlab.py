"""MATLAB's files: up to v7 through SciPy, and v7.3, which is HDF5. Axes are in MATLAB's order."""

import struct

import numpy as np

from jointrecon_torch.data.contents import Image, dimensions, image
from jointrecon_torch.data.refusals import Unsupported
from jointrecon_torch.io import hdf5
from jointrecon_torch.io.request import Request, check_complete

_CLASSES = {"double": "float64", "single": "float32", "logical": "bool"} | {
    f"{sign}int{bits}": f"{sign}int{bits}" for sign in ("", "u") for bits in (8, 16, 32, 64)
}


def read_matlab(request: Request) -> Image:
    import h5py

    return image(_read_v73(request) if h5py.is_hdf5(request.path) else _read_v5(request))


def _choose(request: Request, variables: dict[str, tuple[tuple[int, ...], str]]) -> str:
    """Choose among the numeric variables, given the shape and MATLAB class of each."""
    others = {name: kind for name, (_, kind) in variables.items() if kind not in _CLASSES}
    request.notes += [f"Variable {name}: {kind}, not readable" for name, kind in others.items()]
    chosen = request.choices.get("variable")
    if others and (chosen in others or len(others) == len(variables)):
        name = chosen if chosen in others else next(iter(others))
        raise Unsupported(f"{name} is of class {others[name]}. Save the array as a full variable of its own.")
    return request.pick_variable(
        {name: f"{dimensions(shape)}, {kind}" for name, (shape, kind) in variables.items() if name not in others}
    )


def _read_v5(request: Request) -> np.ndarray:
    from scipy.io import loadmat, whosmat

    _check_elements(request)
    with request.path.open("rb") as file:
        variables = {name: (shape, kind) for name, shape, kind in whosmat(file) if not name.startswith("__")}
        name = _choose(request, variables)
        shape, kind = variables[name]
        request.check_size(shape, np.dtype(_CLASSES[kind]).itemsize)
        array = loadmat(file, variable_names=[name])[name]
    if not isinstance(array, np.ndarray):  # A sparse logical matrix is listed as logical.
        raise Unsupported(f"{name} is sparse. Save it with full().")
    request.check_size(shape, array.itemsize)  # The listing does not tell complex from real.
    # MATLAB stores whole numbers in the smallest type that holds them, whatever their class.
    return array if array.dtype.kind == "c" else array.astype(_CLASSES[kind], copy=False)


def _check_elements(request: Request) -> None:
    """Walk the tags of the variables, since SciPy overlooks a cut in those that it skips."""
    length = request.path.stat().st_size
    with request.path.open("rb") as file:
        start = file.read(128)
        if 0 in start[:4]:  # Version 4 has neither this header nor tags.
            return
        check_complete(length, 128)
        order = {b"IM": "<", b"MI": ">"}.get(start[126:])
        while order and file.tell() < length:
            check_complete(length, file.tell() + 8)
            _, size = struct.unpack(f"{order}II", file.read(8))
            check_complete(length, file.seek(size, 1))


def _read_v73(request: Request) -> np.ndarray:
    import h5py

    with h5py.File(request.path, "r") as file:
        # The fields of a struct are the members of a group. MATLAB's own groups begin with #.
        items = {n.replace("/", "."): item for n, item in hdf5.members(file).items() if not n.startswith("#")}
        variables = {}
        for name, item in items.items():
            kind = item.attrs.get("MATLAB_class", b"unknown")
            kind = kind.decode() if isinstance(kind, bytes) else str(kind)
            if "MATLAB_sparse" in item.attrs or "MATLAB_empty" in item.attrs:
                kind = "sparse" if "MATLAB_sparse" in item.attrs else "empty"
            variables[name] = (item.shape[::-1] if hdf5.is_array(item) else (), kind)
        name = _choose(request, variables)
        array = hdf5.load(request, items[name]).T
    return array.astype(bool) if variables[name][1] == "logical" else array
