"""Finds what pooling has flattened although the data show it, such as a tumour that the guide lacks.

If the pooled image is right, the residual is noise. Whatever it lacks stays in the data's force as a blob.
"""

import torch
from torch import Tensor

from jointrecon_torch._core.tensors import MEDIAN_OF_ABSOLUTE_NORMAL, safe_divide
from jointrecon_torch.optimise.evidence import Evidence
from jointrecon_torch.regularisers.likeness import Likeness

_BLOBS = (0.2, 0.3, 0.45)
"""Their widths, in reaches: in a head, lesions of 2 to 6 mm radius."""

_HALF_FREE, _STEEPNESS = 3.5, 5
"""A blob of this many standard deviations halves a voxel's ties. A steeper or earlier release frees noise too."""

_EMPTY = 0.1
"""In units of the typical level."""

_LEAST_HOLD = 0.02
"""Even a plain tumour keeps a little of its ties, which calms the noise within it."""


def hold_of(evidence: Evidence, image: Tensor, likeness: Likeness) -> Tensor:
    """The share of its ties that each voxel keeps: 1 / (1 + (z / 3.5)⁵), for a blob of z standard deviations."""
    sample = evidence.sample or evidence
    channel, inside = sample.channel, likeness.blur(image, 1) > 0.2 * evidence.level
    # Where the image is 0 the data may push as they like.
    force = evidence.force(image) * (image / (_EMPTY * evidence.level)).clamp(max=1)
    # The force's variance goes with the information on the voxels around.
    information = channel.back_project(sample.information(image) * channel.operator(torch.ones_like(image)))
    deviation = likeness.blur(information, 1).clamp(min=0).sqrt()
    scores = []
    for width in _BLOBS:
        score = safe_divide((likeness.blur(force, width) - likeness.blur(force, 3 * width)).abs(), deviation)
        # Errors of the model raise the score everywhere. Only what stands out from that counts.
        scores.append(safe_divide(score, score[inside].median().nan_to_num() / MEDIAN_OF_ABSOLUTE_NORMAL))
    z = inside * torch.stack(scores).amax(0)
    return (1 / (1 + (z / _HALF_FREE) ** _STEEPNESS)).clamp(min=_LEAST_HOLD)
