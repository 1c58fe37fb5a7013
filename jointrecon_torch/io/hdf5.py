"""HDF5 files: ISMRMRD's raw data and images, fastMRI's k-space, or plain datasets."""

from typing import Any

import numpy as np

from jointrecon_torch.data.contents import Image, KSpace, dimensions, native
from jointrecon_torch.data.refusals import Unsupported
from jointrecon_torch.io.request import Request, check_numeric


def read_hdf5(request: Request) -> Image | KSpace:
    import h5py

    from jointrecon_torch.io.mri import fastmri, mrd

    with h5py.File(request.path, "r") as file:
        objects = members(file)
        variables: dict[str, str] = {}
        for name, item in objects.items():
            if f"{name}/xml" in objects and f"{name}/data" in objects:
                variables[name] = f"ISMRMRD raw data, {len(item['data'])} acquisitions"
            elif f"{name}/header" in objects and f"{name}/data" in objects:
                variables[name] = f"ISMRMRD images, {dimensions(item['data'].shape[::-1])}"
            elif is_array(item):
                variables[name] = f"{dimensions(item.shape)}, {item.dtype}"
        variables = {name: text for name, text in variables.items() if not _is_part(name, variables)}
        # Raw data is what such a file is for; arrays stored beside it are read only when named.
        raw = [name for name in variables if f"{name}/xml" in objects]
        if len(raw) == 1:
            request.choices.setdefault("variable", raw[0])
        if (axes := fastmri.axes_of(objects)) and "variable" not in request.choices:
            request.notes += [f"Variable {name}: {text}" for name, text in variables.items()]
            _check_inside(objects["kspace"])
            return fastmri.read_fastmri(request, objects)
        item = objects[name := request.pick_variable(variables)]
        if is_array(item):
            return Image(native(load(request, item)), axes=axes if name == "kspace" else None)
        if "xml" in item:
            return mrd.read_raw(request, item)
        return mrd.read_image(request, load(request, item["data"]), item["header"])


def _is_part(name: str, variables: dict[str, str]) -> bool:
    group, _, last = name.rpartition("/")
    return last == "data" and group in variables


def members(file: Any) -> dict[str, Any]:
    """Every group and dataset by its path. Links to other files are not followed."""
    found: dict[str, Any] = {}
    file.visititems(lambda name, item: found.update({name: item}))
    return found


def is_array(item: Any) -> bool:
    """Whether this is a dataset of real or complex numbers."""
    if getattr(item, "shape", None) is None:
        return False
    return item.dtype.kind in "biufc" or item.dtype.names == ("real", "imag")


def _check_inside(dataset: Any) -> None:
    if dataset.external or dataset.is_virtual:
        raise Unsupported(f"the values of {dataset.name} lie in other files. Copy them in with h5repack.")


def load(request: Request, dataset: Any) -> np.ndarray:
    """A whole dataset, with the pairs (real, imag) of MATLAB and ISMRMRD as complex numbers."""
    _check_inside(dataset)
    paired = dataset.dtype.names == ("real", "imag")
    dtype = np.result_type(dataset.dtype["real"], np.complex64) if paired else dataset.dtype
    check_numeric(dtype)
    request.check_size(dataset.shape, dtype.itemsize)
    stored = np.asarray(dataset[()])
    if not paired:
        return stored
    array = np.empty(stored.shape, dtype)
    array.real, array.imag = stored["real"], stored["imag"]
    return array
