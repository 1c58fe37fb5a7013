"""ISMRMRD (MRD) in HDF5: its raw data and its images."""

from typing import Any

import numpy as np

from jointrecon_torch.data.contents import Image, KSpace, dimensions, image, native
from jointrecon_torch.data.refusals import Refusal
from jointrecon_torch.io.mri.acquisitions import affine_of, kspace_of
from jointrecon_torch.io.mri.mrd_header import encodings
from jointrecon_torch.io.mri.readouts import Readout
from jointrecon_torch.io.request import Request


def read_raw(request: Request, group: Any) -> KSpace:
    """The k-space of one image, from an HDF5 group with `xml` and `data`."""
    table = group["data"]
    request.check_size(table.shape, table.dtype.itemsize)
    # Asked for the heads alone, h5py still loads every sample and never frees them. Whole rows are freed.
    heads = np.empty(len(table), table.dtype["head"])
    for start in range(0, len(table), 128):
        heads[start : start + 128] = table[start : start + 128]["head"]
    return kspace_of(request, heads, encodings(request, group["xml"]), lambda rows: list(map(_readout, table[rows])))


def _readout(row: Any) -> Readout:
    head = row["head"]
    shape = (int(head["active_channels"]), int(head["number_of_samples"]))
    if row["data"].size != 2 * shape[0] * shape[1]:
        raise Refusal(f"an acquisition is truncated or compressed: it lacks its {dimensions(shape)} samples.")
    samples = row["data"].astype(np.float32, copy=False).view(np.complex64).reshape(shape)
    return Readout(head, samples, row["traj"].reshape(shape[1], row["traj"].size // max(shape[1], 1)))


def read_image(request: Request, stored: np.ndarray, headers: Any) -> Image:
    """One image of a series stored as (images, channels, z, y, x), with the axes of `KSpace`: x, y, z."""
    index = request.pick("image", range(stored.shape[0]))
    volume = stored[index, request.pick("channel", range(stored.shape[1]))].T
    head = headers[index]
    lengths = tuple(head["field_of_view"].tolist())
    array = volume[..., 0] if volume.shape[2] == 1 else volume
    if (affine := affine_of(head, volume.shape, lengths)) is not None:
        return image(array, affine)
    sizes = tuple(length / n for length, n in zip(lengths, array.shape, strict=False))
    return Image(native(array), None, sizes if min(sizes) > 0 else None)
