"""Scanner and array files as NumPy arrays with their geometry. See docs/files.md."""

from jointrecon_torch.io.contents import Image, KSpace, Sinogram
from jointrecon_torch.io.nifti import write_nifti
from jointrecon_torch.io.reading import describe, read
from jointrecon_torch.io.text import read_text

__all__ = ["Image", "KSpace", "Sinogram", "describe", "read", "read_text", "write_nifti"]
