"""Finds what pooling has flattened although the data show it, such as a tumour that the guide lacks."""

import torch
from torch import Tensor

from jointrecon_torch._core.tensors import robust_spread, safe_divide, safe_sqrt, total
from jointrecon_torch.analysis.blobs import blobs
from jointrecon_torch.optimise.evidence import Evidence
from jointrecon_torch.regularisers.likeness import Likeness

_SURROUND = 3


def blob_scores(evidence: Evidence, image: Tensor, likeness: Likeness, visible: Tensor) -> list[Tensor]:
    """For each width of a blob, how strongly the data ask for one, up to a factor. `visible` weighs their force."""
    force = evidence.force(image) * visible
    # The force's variance goes with the information on the voxels around.
    deviation = safe_sqrt(likeness.blur(evidence.stiffness(image), 1))
    return [safe_divide(blobs(force, likeness.blur, width, _SURROUND), deviation) for width in likeness.constants.blobs]


def hold_of(evidence: Evidence, image: Tensor, likeness: Likeness) -> Tensor:
    """The share of its ties that each voxel keeps: 1 / (1 + Σ (z / threshold)ᵖ), for blobs of z standard deviations."""
    constants, relative = likeness.constants, image / evidence.level
    inside = torch.sigmoid(8 * (likeness.blur(relative, 1) / constants.inside - 1))
    scores = blob_scores(evidence, image, likeness, (relative / constants.empty).tanh())
    # Errors of the model raise the scores everywhere. Only what stands out from that counts.
    squares = [safe_divide(score, constants.threshold * robust_spread(score, inside)).square() for score in scores]
    excess = inside * total((square + 1e-6).clamp(max=1e3) ** (constants.steepness / 2) for square in squares)
    return (1 + constants.least_hold * excess) / (1 + excess)
