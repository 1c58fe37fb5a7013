"""The polish: last iterations that follow the direction of the other channels' edges, not only their place.

The infimal convolution frees any jump where another image has an edge. That lets the images find their edges
together, but leaves them ragged along those. Directional TV, Σ |(I − ξ ξᵀ) ∇u| for the other image's normals
ξ, smooths along edges. From the start it would lock in the first, poor images; at the end it sharpens good ones.
"""

import math
from dataclasses import dataclass

from jointrecon_torch.tensors import check_count


@dataclass(frozen=True)
class Polish:
    """Spend a channel's last iterations on directional TV, guided by its partners' current images.

    Args:
        alpha: The weight of the data term in them. They add no residual back, so it is some 20 times the channel's.
        iterations: How many of the channel's iterations.
    """

    alpha: float
    iterations: int = 10

    def __post_init__(self) -> None:
        check_count(self.iterations, "The polish's iterations")
        if not 0 < self.alpha < math.inf:
            raise ValueError(f"The polish's alpha must be above 0, not {self.alpha}.")
