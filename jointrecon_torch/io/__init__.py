"""Scanner and array files as NumPy arrays with their geometry. See docs/files.md."""

from jointrecon_torch.io.contents import Image, KSpace, Sinogram
from jointrecon_torch.io.crystals import Bins
from jointrecon_torch.io.detectors import Detectors, Pairs
from jointrecon_torch.io.events import Events, Lines
from jointrecon_torch.io.nifti import write_nifti
from jointrecon_torch.io.normalisation import Normalisation
from jointrecon_torch.io.petsird_list import PetsirdEvents
from jointrecon_torch.io.placement import Placement
from jointrecon_torch.io.randoms import Randoms
from jointrecon_torch.io.reading import Contents, describe, read, read_scanner
from jointrecon_torch.io.siemens_list import SiemensEvents
from jointrecon_torch.io.text import read_text

__all__ = [
    "Bins",
    "Contents",
    "Detectors",
    "Events",
    "Image",
    "KSpace",
    "Lines",
    "Normalisation",
    "Pairs",
    "PetsirdEvents",
    "Placement",
    "Randoms",
    "SiemensEvents",
    "Sinogram",
    "describe",
    "read",
    "read_scanner",
    "read_text",
    "write_nifti",
]
