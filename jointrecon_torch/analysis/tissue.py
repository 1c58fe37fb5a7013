"""Where an anatomical image has tissue."""

from torch import Tensor

from jointrecon_torch._core.tensors import typical_level
from jointrecon_torch.operators.blur import gaussian_blur

_TISSUE = 0.5
"""Of the anatomy's typical level. In a T1 image that parts brain and scalp from fluid, bone and air."""


def tissue_of(anatomy: Tensor) -> Tensor:
    """A boolean mask of the shape of `anatomy`, which may be complex."""
    smooth = gaussian_blur(anatomy.abs(), [1.0] * anatomy.ndim)  # Noise would fray the outline.
    return smooth > _TISSUE * typical_level(smooth)
