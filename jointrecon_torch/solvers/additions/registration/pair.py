"""The motion of one case of a channel against a sharper image."""

from collections.abc import Sequence
from typing import NamedTuple

from torch import Tensor

from jointrecon_torch.solvers.additions.pooling.addition import can_pool
from jointrecon_torch.solvers.additions.pooling.fitting import Evidence
from jointrecon_torch.solvers.additions.pooling.likeness import Likeness, reach_of
from jointrecon_torch.solvers.additions.registration.match import matched
from jointrecon_torch.solvers.additions.registration.motion import Motion
from jointrecon_torch.solvers.additions.registration.refine import gain_of, refined
from jointrecon_torch.solvers.automatic.noise import Noise
from jointrecon_torch.solvers.inner.subproblem import Subproblem
from jointrecon_torch.solvers.plain import plain_reconstruction
from jointrecon_torch.tensors import typical_level

TOLERATED = 1.0
"""In mm. An offset up to this is no reason for a warning."""

_SUSPECT = 0.6
"""In mm. Matching images is good to about 0.4 mm, so a check that finds less than this need not ask the raw data."""

_SMOOTH, _EVALUATIONS = 80.0, 20
"""Of the image that is matched: an unguided strength that suits most count levels."""

_GAIN_TO_MOVE, _GAIN_TO_WARN = 15.0, 40.0
"""In units of log-likelihood. In lifelike slices an offset of 1.2 mm gains over 100, and chance up to 20."""

_CERTAIN_MATCH = 0.05
"""Without raw data to ask: the share of the image's detail that the motion has to explain in addition."""


class Found(NamedTuple):
    """A motion, the mean distance in mm by which it moves the object, and whether the data are sure of it."""

    motion: Motion
    distance: float
    certain: bool


def picture_of(subproblem: Subproblem) -> Tensor:
    """A real image of a channel that is good enough to align by."""
    image = plain_reconstruction(subproblem.channel, 10)
    return image.abs() if image.is_complex() else image


def motion_of(subproblem: Subproblem, guide: Tensor, spacing: Sequence[float], noisy: bool, checking: bool) -> Found:
    """A `noisy` channel is fitted to its raw data, unless one is only `checking` and it is plainly in place."""
    rough, axis_weights = subproblem.rough.abs(), tuple(subproblem.nabla.axis_weights)
    if not rough.any() or guide.min() == guide.max():
        return Found(Motion.none(guide), 0.0, False)
    likeness = Likeness(reach_of(rough, axis_weights), axis_weights)
    evidence = None
    if noisy and can_pool(subproblem.channel):
        evidence = Evidence.of(Noise(subproblem.channel, subproblem.data.seen), rough)
        image = evidence.fit(likeness.unguided(rough.shape), _SMOOTH, rough, _EVALUATIONS)
    else:
        image = picture_of(subproblem)
    coarse = likeness.blur(image, 1)
    inside = coarse > 0.2 * typical_level(coarse)
    motion, explained = matched(image, guide, spacing, likeness.reach * min(spacing))
    distance = motion.distance(inside, spacing)
    if evidence is None or (checking and distance < _SUSPECT):
        return Found(motion, distance, explained > _CERTAIN_MATCH)
    motion, fitted = refined(evidence, likeness, image, guide, motion, spacing)
    if (distance := motion.distance(inside, spacing)) <= TOLERATED:
        return Found(motion, distance, False)
    return Found(
        motion,
        distance,
        gain_of(evidence, likeness, image, guide, fitted) > (_GAIN_TO_WARN if checking else _GAIN_TO_MOVE),
    )
