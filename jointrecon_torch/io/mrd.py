"""ISMRMRD (MRD): which acquisitions belong to one image, and where that image lies."""

import warnings
from dataclasses import replace
from typing import Any

import numpy as np

from jointrecon_torch.io import mrd_readouts
from jointrecon_torch.io.contents import Image, KSpace, affine_from_lps, image, native
from jointrecon_torch.io.mrd_readouts import flagged
from jointrecon_torch.io.request import Refusal, Request, Unsupported
from jointrecon_torch.io.text import decode

_NOISE, _CALIBRATION_ONLY, _CALIBRATION_AND_IMAGE = 19, 20, 21
# Navigators, phase correction, feedback, dummy scans, surface coil correction and phase stabilisation.
_AUXILIARY = (23, 24, *range(26, 32))
_COUNTERS = ("slice", "contrast", "phase", "repetition", "set", "average")


def read_raw(request: Request, group: Any) -> KSpace:
    """The k-space of one image, from an HDF5 group with `xml` and `data`."""
    table = group["data"]
    request.check_size(table.shape, table.dtype.itemsize)
    # Asked for the heads alone, h5py still loads every sample and never frees them. Whole rows are freed.
    heads = np.empty(len(table), table.dtype["head"])
    for start in range(0, len(table), 128):
        heads[start : start + 128] = table[start : start + 128]["head"]
    noise = flagged(heads, _NOISE)
    usable = ~noise & ~flagged(heads, *_AUXILIARY)
    imaging = usable & (~flagged(heads, _CALIBRATION_ONLY) | flagged(heads, _CALIBRATION_AND_IMAGE))
    calibration = usable & flagged(heads, _CALIBRATION_ONLY, _CALIBRATION_AND_IMAGE)
    if not imaging.any():
        raise Unsupported("it holds no image data, only noise, calibration or auxiliary scans.")

    counters = {"encoding": heads["encoding_space_ref"]} | {name: heads["idx"][name] for name in _COUNTERS}
    for name, values in counters.items():
        if (count := len(np.unique(values[imaging]))) > 1:
            request.notes.append(f"Values of the {name} counter: {count}")
    for name, values in counters.items():
        chosen = values == request.pick(name, np.unique(values[imaging]).tolist())
        imaging &= chosen
        # One reference scan often serves all repetitions, but never another slice or grid.
        if name in ("encoding", "slice") or (calibration & chosen).any():
            calibration &= chosen
        elif calibration.any():
            calibration &= values == values[calibration].min()

    def readouts(rows: np.ndarray) -> np.ndarray:
        sizes = heads["active_channels"][rows].astype(np.int64) * heads["number_of_samples"][rows]
        request.check_size([sizes.sum()], 8)
        if set(heads["active_channels"][rows]) != {first["active_channels"]}:
            raise Unsupported("its acquisitions differ in their number of coils.")
        return table[np.flatnonzero(rows)]

    first = heads[imaging][0]
    encoding = _encoding(group["xml"], int(first["encoding_space_ref"]))
    matrix, lengths = _space(encoding.encodedSpace)
    recon_matrix, recon_lengths = _space(encoding.reconSpace)
    if encoding.trajectory.value == "cartesian":
        # The fields of view tell oversampling from interpolation, which the matrices alone do not.
        kept = recon_lengths[0] / lengths[0] if lengths[0] * recon_lengths[0] > 0 else recon_matrix[0] / matrix[0]
        shape = (min(matrix[0], max(1, round(matrix[0] * kept))), *matrix[1:])
        lengths = (lengths[0] * shape[0] / matrix[0], *lengths[1:])
        limits = (
            encoding.encodingLimits.kspace_encoding_step_1,
            encoding.encodingLimits.kspace_encoding_step_2,
        )
        centres = [n // 2 if limit is None else limit.center for limit, n in zip(limits, matrix[1:], strict=True)]
        request.check_size([first["active_channels"], *matrix], 8)
        array, mask = mrd_readouts.on_grid(readouts(imaging), matrix, centres, shape[0])
        kspace = KSpace(array, mask.shape, mask=mask)
        if calibration.any():
            array, mask = mrd_readouts.on_grid(readouts(calibration), matrix, centres, shape[0])
            kspace = replace(kspace, calibration=array, calibration_mask=mask)
    else:
        shape, lengths = recon_matrix, recon_lengths
        ndim = 3 if max(shape[2], matrix[2]) > 1 else 2
        if heads["trajectory_dimensions"][imaging].min() < ndim:
            raise Unsupported(
                f"it is {encoding.trajectory.value} data in {ndim}D, but its acquisitions store no {ndim}D "
                "trajectory. Add the trajectory to them first."
            )
        request.check_size(shape, 8)
        array, trajectory = mrd_readouts.along_trajectory(readouts(imaging), ndim)
        kspace = KSpace(array, shape[:ndim], trajectory=trajectory)

    # Noise may also have been measured with other coils, such as the body coil.
    noise &= heads["active_channels"] == first["active_channels"]
    if noise.any():
        kspace = replace(kspace, noise=mrd_readouts.noise(readouts(noise), float(first["sample_time_us"])))
    known = lengths[: len(kspace.shape)]
    return replace(kspace, field_of_view=known if min(known) > 0 else None, affine=_affine(first, shape, lengths))


def read_image(request: Request, stored: np.ndarray, headers: Any) -> Image:
    """One image of a series stored as (images, channels, z, y, x), with the axes of `KSpace`: x, y, z."""
    index = request.pick("image", range(stored.shape[0]))
    volume = stored[index, request.pick("channel", range(stored.shape[1]))].T
    head = headers[index]
    lengths = tuple(head["field_of_view"].tolist())
    array = volume[..., 0] if volume.shape[2] == 1 else volume
    if (affine := _affine(head, volume.shape, lengths)) is not None:
        return image(array, affine)
    sizes = tuple(length / n for length, n in zip(lengths, array.shape, strict=False))
    return Image(native(array), None, sizes if min(sizes) > 0 else None)


def _encoding(xml: Any, index: int) -> Any:
    with warnings.catch_warnings():  # The import changes the warning filters.
        from ismrmrd.xsd import CreateFromDocument

    encodings = CreateFromDocument(decode(bytes(xml[0]), strict=False).strip()).encoding
    if index >= len(encodings):
        raise Refusal(f"its acquisitions refer to encoding {index}, which the XML header lacks.")
    return encodings[index]


def _space(space: Any) -> tuple[tuple[int, ...], tuple[float, ...]]:
    matrix, lengths = space.matrixSize, space.fieldOfView_mm
    if min(matrix.x, matrix.y) < 1:
        raise Refusal("its XML header gives an empty matrix.")
    return (matrix.x, matrix.y, max(matrix.z, 1)), (float(lengths.x), float(lengths.y), float(lengths.z))


def _affine(head: Any, shape: tuple[int, ...], lengths: tuple[float, ...]) -> np.ndarray | None:
    """The position is that of the Fourier transform's centre, voxel n // 2. Simulators often state none."""
    directions = np.array([head["read_dir"], head["phase_dir"], head["slice_dir"]], dtype=float)
    steps = directions * np.divide(lengths, shape)[:, None]
    if not np.isfinite(steps).all() or np.linalg.matrix_rank(steps) < 3:
        return None
    return affine_from_lps(steps, head["position"] - np.floor_divide(shape, 2) @ steps)
