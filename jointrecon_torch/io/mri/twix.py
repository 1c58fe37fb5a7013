"""Siemens's raw MRI data (twix, .dat), through twixtools. Its readouts get ISMRMRD's heads, and go the same way."""

import contextlib
import io
from collections.abc import Iterator, Sequence
from typing import IO, Any

import numpy as np

from jointrecon_torch.data.contents import KSpace
from jointrecon_torch.data.refusals import Refusal, Unsupported
from jointrecon_torch.io.mri import acquisitions
from jointrecon_torch.io.mri.mrd_header import Encoding, Space
from jointrecon_torch.io.mri.readouts import REVERSED, Readout
from jointrecon_torch.io.request import Request, check_complete

_COUNTERS = dict(zip(acquisitions.COUNTERS, ("Sli", "Eco", "Phs", "Rep", "Set", "Ave"), strict=True))
_FLAGS = {
    "NOISEADJSCAN": acquisitions.NOISE,
    "PATREFSCAN": acquisitions.CALIBRATION_ONLY,
    "PATREFANDIMASCAN": acquisitions.CALIBRATION_AND_IMAGE,
    "REFLECT": REVERSED,
}
_AUXILIARY = ("RTFEEDBACK", "HPFEEDBACK", "REFPHASESTABSCAN", "PHASESTABSCAN", "PHASCOR", "RETRO_DUMMYSCAN", "noname60")
_HEAD = np.dtype(
    [
        ("flags", "u8"),
        *((name, "i4") for name in ("number_of_samples", "active_channels", "discard_pre", "discard_post")),
        *((name, "i4") for name in ("center_sample", "encoding_space_ref", "trajectory_dimensions", "sample_time_us")),
        *((name, "f8", 3) for name in ("position", "read_dir", "phase_dir", "slice_dir")),
        ("idx", [(name, "i4") for name in ("kspace_encode_step_1", "kspace_encode_step_2", *_COUNTERS)]),
    ]
)
_CARTESIAN, _THREE_D = 1, 4
_MOST_PARTS = 64


def read_twix(request: Request) -> KSpace:
    try:
        import twixtools
    except ImportError:
        raise Unsupported('reading Siemens twix needs an extra: pip install ".[twix]" in a clone.') from None

    # An older file begins with the length of its header, and then a small number, as a newer one does.
    length, count = np.fromfile(request.path, "<u4", 2)
    if count > _MOST_PARTS or length > request.path.stat().st_size:
        raise Refusal("it is truncated, or not Siemens twix.")
    with contextlib.redirect_stdout(io.StringIO()):  # It prints its warnings.
        scans = twixtools.read_twix(str(request.path), parse_data=False, parse_pmu=False, verbose=False)
    # Adjustments come first, and the scan itself last.
    request.choices.setdefault("measurement", len(scans) - 1)
    number = request.pick("measurement", range(len(scans)))
    request.notes.append(f"Measurement {number}, of 0 to {len(scans) - 1}")
    with request.path.open("rb") as file:
        protocol = scans[number]["hdr"].get("MeasYaps", {})
        if not {"lBaseResolution", "lPhaseEncodingLines"} <= protocol.get("sKSpace", {}).keys():
            raise Refusal("it is damaged or not Siemens twix: it has no protocol with a matrix.")
        blocks = list(_blocks(file, scans[number]))
        if any(block.is_flag_set("PHASCOR") and block.is_flag_set("REFLECT") for block in blocks):
            raise Unsupported(
                "it is EPI, whose ghosts and ramps are not modelled. Correct them first, as with Gadgetron."
            )
        if any(block.is_flag_set("RAWDATACORRECTION") for block in blocks):
            request.notices.append("some of its lines ask for a raw data correction, which is not applied.")
        if not any(block.is_flag_set("NOISEADJSCAN") for block in blocks):
            blocks += [b for scan in scans[:number] for b in _blocks(file, scan) if b.is_flag_set("NOISEADJSCAN")]
        blocks = [block for block in blocks if not any(map(block.is_flag_set, _AUXILIARY))]
        heads = np.array(list(map(_head, blocks)), _HEAD)
        encoding = _encoding(protocol, heads)

        def fetch(rows: np.ndarray) -> list[Readout]:
            return [Readout(heads[row], blocks[row].data, np.empty((0, 0))) for row in rows]

        return acquisitions.kspace_of(request, heads, [encoding], fetch)


def _blocks(file: IO[bytes], scan: dict[str, Any]) -> Iterator[Any]:
    """A measurement's readouts. twixtools's own loop would pass over a cut, and never leave a block of zeros."""
    from twixtools.mdb import Mdb

    size, newer = file.seek(0, io.SEEK_END), "raidfile_hdr" in scan
    position = len(scan["hdr_str"]) + (int(scan["raidfile_hdr"]["off_"]) if newer else 0)
    while True:
        check_complete(size, position + 128)
        file.seek(position)
        block = Mdb(file, newer)
        if block.is_flag_set("ACQEND"):
            return
        synchronous = block.is_flag_set("SYNCDATA")
        if not (block.dma_len if synchronous else block.mdh.UsedChannels and block.mdh.SamplesInScan):
            raise Refusal(f"it is damaged: the block at byte {position:,} is empty.")
        position += int(block.dma_len)
        if not synchronous:
            yield block


def _head(block: Any) -> tuple[Any, ...]:
    from scipy.spatial.transform import Rotation

    mdh, place = block.mdh, block.mdh.SliceData
    # The columns are phase, readout and slice. Siemens's Fourier transform has the other sign, which turns them all.
    turn = (
        Rotation.from_quat(place.Quaternion, scalar_first=True).as_matrix()
        if place.Quaternion.any()
        else np.zeros((3, 3))
    )
    phase, read, normal = -turn.T
    return (
        sum(1 << (flag - 1) for name, flag in _FLAGS.items() if block.is_flag_set(name)),
        *(mdh.SamplesInScan, mdh.UsedChannels, mdh.CutOff.Pre, mdh.CutOff.Post, mdh.CenterCol, 0, 0, 0),
        *((place.SlicePos.Sag, place.SlicePos.Cor, place.SlicePos.Tra), read, phase, normal),
        # A separate reference scan counts its lines from a centre of its own.
        (
            mdh.Counter.Lin - mdh.CenterLin,
            mdh.Counter.Par - mdh.CenterPar,
            *(getattr(mdh.Counter, n) for n in _COUNTERS.values()),
        ),
    )


def _encoding(protocol: dict[str, Any], heads: np.ndarray) -> Encoding:
    """Siemens's protocol leaves out every value that is 0."""
    sampling, slab = protocol["sKSpace"], (protocol.get("sSliceArray", {}).get("asSlice") or [{}])[0]
    if sampling.get("ucTrajectory", _CARTESIAN) != _CARTESIAN:
        raise Unsupported("it is not Cartesian, and twix stores no trajectory. Convert it to ISMRMRD with one.")
    base, depth = sampling["lBaseResolution"], sampling.get("lPartitions", 1)
    volume, lines = (
        sampling.get("ucDimension") == _THREE_D,
        heads["idx"][~acquisitions.flagged(heads, acquisitions.NOISE)],
    )
    matrix = (
        2 * base,  # The readout is always oversampled twofold.
        _holding(sampling["lPhaseEncodingLines"], lines["kspace_encode_step_1"]),
        _holding(depth, lines["kspace_encode_step_2"]) if volume else 1,
    )
    length = slab.get("dReadoutFOV", 0)
    others = (
        slab.get("dPhaseFOV", 0) * (1 + sampling.get("dPhaseOversamplingForDialog", 0)),
        slab.get("dThickness", 0) * (depth / sampling.get("lImagesPerSlab", depth) if volume else 1),
    )
    encoded, recon = Space(matrix, (2 * length, *others)), Space((base, *matrix[1:]), (length, *others))
    return Encoding(encoded, recon, (0, 0), "cartesian", siemens=True)


def _holding(size: int, frequencies: Sequence[int]) -> int:
    """Parallel imaging can measure a line or two beyond the protocol's matrix."""
    return max(size, 2 * -int(min(frequencies, default=0)), 2 * int(max(frequencies, default=0)) + 1)
