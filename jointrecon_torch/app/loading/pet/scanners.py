"""Which scanner a PET channel's data come from: the config's, or else the header's."""

import math
from collections.abc import Callable
from dataclasses import replace

from jointrecon_torch import io
from jointrecon_torch.app.config.calls import checked_keywords
from jointrecon_torch.app.config.keys import Source, about
from jointrecon_torch.app.config.schema import PET
from jointrecon_torch.app.config.schema import Scanner as ScannerTable
from jointrecon_torch.app.loading.files import Files
from jointrecon_torch.operators.pet.cylinder import CylindricalScanner
from jointrecon_torch.operators.pet.scanners import ParallelScanner, RingScanner, Scanner
from jointrecon_torch.physics.pet.readout import Bore, Cylinder, Readout, Stack, ring_of

Measured = io.Image | io.Sinogram | io.Events

_LIST_SPAN = 11
"""Siemens's own. It has a fifth of the bins of span 1, and the sensitivity, which is smooth, hardly differs."""


def readout_of(table: PET, contents: Measured | None, files: Files) -> Readout:
    """For a list, the scanner of its histogram and of the sinograms that go with it."""
    if isinstance(contents, io.Events) and table.scanner is not None:
        raise ValueError("a list brings its own scanner. Leave scanner out; span sets that of its sinograms.")
    if isinstance(contents, io.SiemensEvents):
        return Cylinder.around(replace(contents.scanner, span=table.span or _LIST_SPAN))
    if isinstance(contents, io.Events):
        assert isinstance(contents, io.PetsirdEvents)
        if wrong := [key for key in ("histogram", "span", "normalisation") if getattr(table, key)]:
            raise ValueError(f"PETSIRD has no sinogram, and holds its own efficiencies. Leave {wrong[0]} out.")
        return Bore.of(contents.detectors.positions)
    if table.histogram:
        raise ValueError("histogram is for list-mode data. Leave it out.")
    header = contents if isinstance(contents, io.Sinogram) else None
    own = header.scanner if header else None
    if table.span is not None and (own is None or table.scanner is not None):
        raise ValueError("span sums the planes of a file that states its scanner. Here it belongs into scanner.")
    oblique = own is not None and (len(own.segments) > 1 or own.tof_bins > 1)
    if table.scanner is not None:
        with about("scanner"):
            scanner = _given(table.scanner, files)
        if isinstance(scanner, CylindricalScanner):
            return Cylinder.around(scanner)
        if oblique:
            raise ValueError("scanner is one ring, but the header has a whole scanner. Leave scanner out.")
    elif header is None:
        raise ValueError('the key scanner is missing: "mmr", or a table of kind "ring", "parallel" or "cylinder".')
    elif own is not None and (oblique or table.span or table.normalisation or header.randoms is not None):
        return Cylinder.around(own)
    else:
        scanner = ring_of(header)
    if table.normalisation is not None:
        raise ValueError('normalisation needs a whole scanner, such as scanner = { kind = "mmr", span = 11 }.')
    planes = None if contents is None else math.prod(contents.array.squeeze().shape[:-2])
    return Stack(scanner, planes, header.plane_spacing if header else None)


def _given(table: ScannerTable, files: Files) -> Scanner | CylindricalScanner:
    keys = {key: value for key, value in table if value is not None and key != "kind"}
    if table.kind == "header":
        return _of_header(files, **checked_keywords(_of_header, keys, ["files"]))
    makers: dict[str, Callable[..., Scanner | CylindricalScanner]] = {
        "mmr": RingScanner.mmr if table.span is None else CylindricalScanner.mmr,
        "ring": RingScanner,
        "parallel": ParallelScanner,
        "cylinder": CylindricalScanner,
    }
    return makers[table.kind](**checked_keywords(makers[table.kind], keys))


def _of_header(files: Files, file: str) -> CylindricalScanner:
    return io.read_scanner(files.path(Source(file=file)))
