"""A lifelike head's activity as a finished PET image has it."""

import math
from collections.abc import Sequence

from torch import Tensor

from jointrecon_torch.operators.blur import GaussianBlur
from jointrecon_torch.simulation.lifelike.phantom import LifelikePhantom


def activity_image(head: LifelikePhantom, true_fwhm: Sequence[float], fwhm: Sequence[float]) -> Tensor:
    """The activity on the coarse grid, such that a channel's blur by `fwhm` gives it the resolution `true_fwhm`.

    Both are in mm, one for each axis. The squares of Gaussians' widths add up.
    """
    pairs = list(zip(true_fwhm, fwhm, strict=True))
    if any(true < nominal for true, nominal in pairs):
        raise ValueError("for an image, true_fwhm must be at least fwhm.")
    rest = GaussianBlur(head.grid.shape, [math.sqrt(t**2 - n**2) for t, n in pairs], head.fine_voxel_size)
    return head.grid.averaged(rest(head.fine_pet))
