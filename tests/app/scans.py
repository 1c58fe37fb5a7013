"""Files of a small scanner around Gaussian blobs, from closed forms and without the package's geometry.

Points are in the scanner's (x, y, z) from its centre, or in the patient's LPS, in mm.
"""

from dataclasses import dataclass

import ismrmrd
import nibabel
import numpy as np
from scipy.spatial.transform import Rotation

from tests.io.test_dicom import save as save_dicom

RADIUS, DETECTORS, BINS, RINGS, APART, BIN = 110.0, 80, 33, 8, 6.0, 4.0
POSITIONS = ["HFS", "HFP", "HFDL", "HFDR", "FFS", "FFP", "FFDL", "FFDR"]
_DOWN = {"S": (0, 1, 0), "P": (0, -1, 0), "DL": (1, 0, 0), "DR": (-1, 0, 0)}
_WORDS = {"HF": "head_in", "FF": "feet_in", "S": "supine", "P": "prone", "DL": "left", "DR": "right"}


def to_lps(position):
    """The scanner's x, y and z as columns. y is down and z leaves the bore; STIR's axes are left-handed."""
    down, out = np.array(_DOWN[position[2:]]), np.array([0, 0, -1 if position[0] == "H" else 1])
    return np.column_stack([np.cross(out, down), down, out])


@dataclass(frozen=True)
class Blob:
    centre: np.ndarray
    sigma: float
    peak: float

    def at(self, points):
        return self.peak * np.exp(-np.square(points - self.centre).sum(-1) / 2 / self.sigma**2)

    def along(self, start, end):
        direction = (end - start) / np.linalg.norm(end - start, axis=-1, keepdims=True)
        nearest = start + ((self.centre - start) * direction).sum(-1, keepdims=True) * direction
        return self.at(nearest) * self.sigma * np.sqrt(2 * np.pi)

    @property
    def total(self):
        return self.peak * (2 * np.pi * self.sigma**2) ** 1.5


def ring_pairs(most):
    """In Siemens's order."""
    differences = sorted(range(-most, most + 1), key=lambda d: (abs(d), d))
    return np.array([(a, a + d) for d in differences for a in range(RINGS) if 0 <= a + d < RINGS])


def ends(most=0, arc=False, offset=0.0):
    """Both ends of every line, each `(planes, views, bins, 3)`."""
    view, t = np.arange(DETECTORS // 2)[:, None], np.arange(BINS) - BINS // 2
    if arc:
        turn = np.arcsin(t * BIN / RADIUS) * DETECTORS / 2 / np.pi
        positions = view + turn, view - turn + DETECTORS / 2
    else:
        positions = view + np.floor(t / 2), view - np.ceil(t / 2) + DETECTORS / 2
    found = []
    for position, ring in zip(positions, ring_pairs(most).T, strict=True):
        angle, z = 2 * np.pi * position / DETECTORS + np.radians(offset), (ring - (RINGS - 1) / 2) * APART
        found.append(
            np.stack(np.broadcast_arrays(RADIUS * np.sin(angle), -RADIUS * np.cos(angle), z[:, None, None]), -1)
        )
    return found


def save_interfile(path, array, keys, position=None):
    array.astype("<f4").tofile(data := path.with_suffix("." + path.suffix[-1]))
    start = {"!INTERFILE": "", "name of data file": data.name, "imagedata byte order": "LITTLEENDIAN"}
    start |= {"number format": "float", "number of bytes per pixel": 4}
    if position is not None:
        start |= {"patient orientation": _WORDS[position[:2]], "patient rotation": _WORDS[position[2:]]}
    path.write_text("".join(f"{k} := {v}\n" for k, v in (start | keys | {"!END OF INTERFILE": ""}).items()))
    return path.name


def save_sinogram(folder, counts, position, most=0, arc=False, offset=0.0, extra=()):
    """As STIR does, with the segments from the most negative one up."""
    differences, own = list(range(-most, most + 1)), np.diff(ring_pairs(most)).ravel()
    keys = {"number of dimensions": 4, "applied corrections": "{arc correction}" if arc else "{None}"}
    sizes = [BINS, counts.shape[-2], [RINGS - abs(d) for d in differences], len(differences)]
    for axis, (label, size) in enumerate(
        zip(["tangential coordinate", "view", "axial coordinate", "segment"], sizes, strict=True), 1
    ):
        keys |= {f"matrix axis label [{axis}]": label, f"matrix size [{axis}]": size}
    keys |= {f"{end} ring difference per segment": differences for end in ("minimum", "maximum")}
    keys = {key: str(value).replace("[", "{").replace("]", "}") for key, value in keys.items()}
    keys |= {
        "Number of rings": RINGS,
        "Number of detectors per ring": DETECTORS,
        "Inner ring diameter (cm)": RADIUS / 5,
        "Distance between rings (cm)": APART / 10,
        "View offset (degrees)": offset,
        "effective central bin size (cm)": BIN / 10,
    }
    return save_interfile(folder / "pet.hs", counts[own.argsort(kind="stable")], keys | dict(extra), position)


def lattice(shape, steps, centre):
    """The points of a grid whose axes advance by the columns of `steps`."""
    return (np.moveaxis(np.indices(shape), 0, -1) - (np.array(shape) - 1) / 2) @ steps.T + centre


def random_axes(rng, tilt=0.0):
    """Any order and sense of the axes, turned by up to `tilt` degrees about each."""
    turn = Rotation.from_rotvec(rng.uniform(-tilt, tilt, 3), degrees=True).as_matrix()
    return turn @ (np.eye(3)[:, rng.permutation(3)] * rng.choice([-1, 1], 3))


def save_image(folder, name, kind, values, points):
    """`values` at the LPS `points` of a lattice, as NIfTI, DICOM or ISMRMRD raw data."""
    origin = points[0, 0, 0]
    steps = np.column_stack([points[1, 0, 0], points[0, 1, 0], points[0, 0, 1]]) - origin[:, None]
    sizes = np.linalg.norm(steps, axis=0)
    if kind == "nifti":
        affine = np.diag([-1, -1, 1, 1]) @ nibabel.affines.from_matvec(steps, origin)
        nibabel.save(nibabel.Nifti1Image(values.astype("f4"), affine), folder / f"{name}.nii")
        return f"{name}.nii"
    if kind == "dicom":
        (folder / name).mkdir()
        slope, directions = float(f"{values.max() / 3e4:.6g}"), (steps / sizes).T.round(8)
        tags = {"ImageOrientationPatient": [*directions[2], *directions[1]], "PixelSpacing": [*sizes[1:].round(6)]}
        for k, plane in enumerate(np.rint(values / slope).astype("i2")):
            place = [*points[k, 0, 0].round(6)]
            save_dicom(
                folder / name / f"{k}.dcm",
                plane,
                ImagePositionPatient=place,
                RescaleSlope=slope,
                RescaleIntercept=0,
                **tags,
            )
        return name
    kspace = np.fft.fftshift(np.fft.fftn(np.fft.ifftshift(values), norm="ortho")).astype("c8")
    space = "<matrixSize><x>{}</x><y>{}</y><z>{}</z></matrixSize>".format(*values.shape)
    space += "<fieldOfView_mm><x>{}</x><y>{}</y><z>{}</z></fieldOfView_mm>".format(*sizes * values.shape)
    with ismrmrd.Dataset(str(folder / f"{name}.h5")) as file:
        file.write_xml_header(
            '<ismrmrdHeader xmlns="http://www.ismrm.org/ISMRMRD"><experimentalConditions><H1resonanceFrequency_Hz>1'
            f"</H1resonanceFrequency_Hz></experimentalConditions><encoding><encodedSpace>{space}</encodedSpace>"
            f"<reconSpace>{space}</reconSpace><encodingLimits/><trajectory>cartesian</trajectory></encoding>"
            "</ismrmrdHeader>"
        )
        for y, z in np.ndindex(values.shape[1:]):
            line = ismrmrd.Acquisition.from_array(kspace[None, :, y, z].copy(), center_sample=len(values) // 2)
            line.idx.kspace_encode_step_1, line.idx.kspace_encode_step_2 = y, z
            line.read_dir[:], line.phase_dir[:], line.slice_dir[:] = (steps / sizes).T.tolist()
            line.position[:] = points[tuple(np.array(values.shape) // 2)].tolist()
            file.append_acquisition(line)
    return f"{name}.h5"


def centroid(image, affine):
    """In LPS, of what is above 30 % of the maximum."""
    image = abs(np.asarray(image)).reshape((*image.shape, 1)[:3])
    weights = np.maximum(image - 0.3 * image.max(), 0)
    index = [(weights * axis).sum() / weights.sum() for axis in np.indices(image.shape)]
    return (affine @ [*index, 1])[:3] * [-1, -1, 1]
