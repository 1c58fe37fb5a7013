"""Finds the scanner's place from the config and the header, and says so where they leave it open."""

import logging
from dataclasses import replace

import numpy as np

from jointrecon_torch import io
from jointrecon_torch.app.config.keys import Source
from jointrecon_torch.app.config.schema import PET
from jointrecon_torch.app.loading.files import Files
from jointrecon_torch.app.loading.pet.scanners import Measured
from jointrecon_torch.data.grids import Grid
from jointrecon_torch.data.position import Placement, axes_of, in_words, stir_heights
from jointrecon_torch.physics.pet.readout import Readout, Stack

_CURE = "If that is wrong, give orientation and scanner_centre."

_log = logging.getLogger(__name__)


def placement_of(
    name: str, table: PET, contents: Measured | None, readout: Readout, files: Files, beside: Grid | None
) -> Placement | None:
    """Where the scanner lies, or None if its axes and centre are simply those of the channel's grid.

    Args:
        beside: The grid of an image that has a position, if there is one. It stands in for what is not stated.
    """
    header = contents.placement if isinstance(contents, io.Sinogram | io.Events) else None
    code = table.orientation or (header.orientation if header else None)
    if code is None:
        return _assumed(name, table, header is not None, readout, files, beside)
    axes = axes_of(code)
    if table.scanner_centre is not None:
        return Placement.of(axes, np.array(table.scanner_centre))
    stated = None
    if header is not None and table.data is not None:
        # Siemens's coordinates start at the scanner's centre, as the MRI's do, and PETSIRD's where its file says.
        height = contents.centre if isinstance(contents, io.PetsirdEvents) else 0
        stir = isinstance(contents, io.Sinogram) and is_stir_sinogram(table.data, files)
        stated = _stirs(axes, readout) if stir else Placement.with_origin(axes, height)
    if table.affine is not None:
        return _by_affine(name, table, files, axes, stated)
    if header is not None and stated is not None:
        _note_offsets(name, header, stated)
        return stated
    if beside is None:
        return Placement.of(axes, np.zeros(3))
    return _centred(name, table, axes, files, beside, "states no position of the scanner's centre: it is taken to be")


def given_grid(table: PET, files: Files) -> Grid:
    """The grid of the channel's `affine`."""
    assert table.affine is not None
    if table.shape is None and not isinstance(table.affine, Source):
        raise ValueError("an affine needs a shape.")
    shape = table.shape or files.image(table.affine)[1].shape  # type: ignore[arg-type]
    return Grid.of(shape, table.voxel_size, files.affine(table.affine))


def bound_grid(source: Source, files: Files, placement: Placement, readout: Readout) -> Grid | None:
    """The grid of a μ-map in STIR's format, which is bound to the scanner wherever that lies. None for others."""
    if (image := _stir_volume(source, files)) is None:
        return None
    origin, middle = stir_heights(image)
    if middle and readout.first_plane is not None and abs(origin - readout.first_plane) > readout.half_length / 100:
        _log.warning(
            "The μ-map %s has an offset along the axis, and not the scanner's length. As for STIR's projectors, its "
            'middle lies %g mm from the scanner\'s. If that is wrong, correct "first pixel offset (mm) [3]".',
            source.file,
            middle,
        )
    return replace(files, place=placement.holding).image(source)[1]


def beside_stir(files: Files, placement: Placement) -> Files:
    """Files whose images in STIR's format lie as for its projectors, unless they state an offset along the axis."""

    def place(image: io.Image) -> io.Image:
        if image.in_scanner is None or not stir_heights(image)[1]:
            return placement.holding(image)
        stated = image.affine is not None and Placement.of_grid(Grid.of(image.array.shape, None, image.affine))
        if stated and not np.allclose(stated.axes, placement.axes):
            raise ValueError(
                "an image in STIR's format does not have the sinogram's orientation; without one it is head first and "
                'supine. Give its header the "patient orientation" and "patient rotation" of the sinogram.'
            )
        return image

    return replace(files, place=place)


def _assumed(
    name: str, table: PET, has_header: bool, readout: Readout, files: Files, beside: Grid | None
) -> Placement | None:
    """Without an orientation. A plain stack of planes is taken to lie as its grid does, as is a simulated one."""
    if table.scanner_centre is not None:
        raise ValueError('scanner_centre needs orientation, such as "HFS", since the data do not state it.')
    if table.affine is not None or (isinstance(readout, Stack) and not has_header):
        return None
    if beside is None:
        if has_header:
            _log.warning('%s states no position, so the NIfTI has none. Give orientation, such as "HFS".', name)
        return None
    if _stir_volume(table.patient_map, files) is not None:
        axes = Placement.of_grid(beside).axes
        return _centred(name, table, axes, files, beside, "states no position: it is taken to lie as the μ-map,")
    said = "states no position: the patient is taken to lie head first and supine, with the scanner's centre"
    return _centred(name, table, axes_of("HFS"), files, beside, said)


def _centred(name: str, table: PET, axes: np.ndarray, files: Files, beside: Grid, said: str) -> Placement:
    mu = _stir_volume(table.patient_map, files)  # The scanner is put where such a map keeps its own coordinates.
    placement = Placement.of(axes, beside.centre) if mu is None else Placement.with_origin(axes, stir_heights(mu)[0])
    if table.simulate is None:  # A simulation is right wherever its scanner stands.
        _log.warning("%s %s at %s. %s", name, said, in_words(placement.centre), _CURE)
    return placement


def _by_affine(name: str, table: PET, files: Files, axes: np.ndarray, stated: Placement | None) -> Placement | None:
    """The channel's `affine` names a grid about the scanner's centre, in coordinates that may not be the header's.

    A matrix is taken at its word. A file's axes are in whatever order its converter chose, so they are sorted.
    """
    if isinstance(table.affine, Source) or table.orientation is not None:
        grid = given_grid(table, files)
        placement = Placement.of_grid(grid).turned_like(axes)
    elif table.shape is not None:
        grid = given_grid(table, files)
        placement = Placement.of_grid(grid)
    else:
        return None
    if stated is None:
        return placement
    level = abs(stated.height_of(placement.centre)) <= placement.voxels_of(grid)[0] / 2
    if np.allclose(placement.matrix, stated.matrix, atol=1e-3):
        return stated
    if isinstance(table.affine, Source) and level and np.allclose(placement.axes, axes, atol=1e-3):
        return stated  # The image has the header's coordinates, and need not be centred: STIR's even ones are not.
    _log.warning(
        "The affine of %s overrides the position in its header, and puts the scanner's centre at %s. %s",
        name,
        in_words(placement.centre),
        _CURE,
    )
    return placement


def _note_offsets(name: str, header: io.Placement, placement: Placement) -> None:
    bed = (header.horizontal_bed or 0, header.vertical_bed or 0)
    offsets = {"bed position": bed, "gantry offset": header.gantry_offset or ()}
    if found := [f"a {key} of {values} mm" for key, values in offsets.items() if any(values)]:
        _log.warning(
            "%s has %s, whose zero and sign are the vendor's own. The scanner's centre is left at %s. If the other "
            "images count from elsewhere, give scanner_centre.",
            name,
            " and ".join(found),
            in_words(placement.centre),
        )


def _stirs(axes: np.ndarray, readout: Readout) -> Placement | None:
    """STIR's origin is the centre of the first ring. None if the scanner's length is not known."""
    return None if readout.first_plane is None else Placement.with_origin(axes, readout.first_plane)


def _stir_volume(source: Source | None, files: Files) -> io.Image | None:
    """The whole image, if it is in STIR's format and `source` takes more than a slice."""
    if source is None or not is_stir_image(source) or len(files.image(source)[1].shape) < 3:
        return None
    whole = files.read(Source(file=source.file, select=source.select))
    return whole if isinstance(whole, io.Image) and whole.in_scanner is not None else None


def is_stir_image(source: Source) -> bool:
    return source.file.lower().endswith((".hv", ".v"))


def is_stir_sinogram(source: Source, files: Files) -> bool:
    """Siemens's headers end in .hdr, and are named after the whole name of their data."""
    path = files.path(source)
    return path.suffix.lower() == ".hs" or (path.suffix.lower() == ".s" and not path.with_suffix(".s.hdr").exists())
