"""Fits the motion to a channel's raw data, together with an image that follows the guide closely.

It minimises the pooling's objective over the image and the motion at once. Taking turns would crawl, since the image
soaks up much of any error of the motion.
"""

from collections.abc import Sequence

import torch
from torch import Tensor

from jointrecon_torch.motion.rigid import Motion
from jointrecon_torch.optimise import lbfgs
from jointrecon_torch.optimise.evidence import Evidence
from jointrecon_torch.optimise.fitting import Fit
from jointrecon_torch.regularisers.graph import Laplacian
from jointrecon_torch.regularisers.likeness import Likeness

_STRENGTH = 400.0
"""Stiffer than suits the image, so that more of a misalignment shows in the data. From 200 to 600 it matters little."""

_ROUNDS, _EVALUATIONS = 2, 25
"""Between the rounds, the penalty takes the coarse uptake from its new place."""

_BOLDNESS = 6.0
"""The motion's steps are longer than the data alone suggest, since the image gives way to them."""

_MARGIN = 1.0
"""In voxels: about how far one round moves the object."""

_UNKNOWN_IMAGE = 2.0
"""In simulations the errors are about this many times what they would be if the image were known."""


def refined(
    evidence: Evidence, likeness: Likeness, plain: Tensor, guide: Tensor, motion: Motion, spacing: Sequence[float]
) -> tuple[Motion, Motion]:
    """From a `motion` that is right to a millimetre or two. `plain` is a smooth image in the data's own frame.

    Also returns the standard error of each of its numbers.
    """
    image = motion.undone(plain, spacing).clamp(min=0)
    for _ in range(_ROUNDS):
        penalty = likeness.guided([guide], motion.undone(plain, spacing).clamp(min=0))
        whole, sizes = _noticed(evidence, image, motion, spacing)
        units = (_BOLDNESS * whole / sizes / evidence.root_of(image).norm()).nan_to_num(0, 0, 0)
        image, motion = _descend(evidence, penalty, image, plain, motion, units, spacing)
    return motion, motion.with_numbers(_UNKNOWN_IMAGE / sizes)


def _descend(
    evidence: Evidence,
    penalty: Laplacian,
    image: Tensor,
    plain: Tensor,
    start: Motion,
    units: Tensor,
    spacing: Sequence[float],
) -> tuple[Tensor, Motion]:
    """The motion's numbers are in `units`, so that they are about as stiff as the voxels."""
    # Where the grid cuts the object off, a motion could shed its misfit by turning it out of the data's sight. So what
    # may come from beyond the grid stays as it is in the plain image.
    window = start.covered(image, spacing, _MARGIN)
    root, slope_of = evidence.root_of(image), evidence.slope_near(plain.lerp(start.applied(image, spacing), window))

    def unpacked(variables: Tensor) -> tuple[Tensor, Motion]:
        own, numbers = variables.split([image.numel(), len(units)])
        return evidence.level * own.view(image.shape).square(), start.with_numbers(start.numbers() + units * numbers)

    def objective(variables: Tensor) -> tuple[Tensor, Tensor]:
        with torch.enable_grad():
            variables = variables.detach().requires_grad_()
            still, motion = unpacked(variables)
            moved = plain.lerp(motion.applied(still, spacing), window)
        misfit, push = slope_of(moved.detach())
        roughness, pull = Fit(evidence, penalty, _STRENGTH).penalty(still.detach())
        (slope,) = torch.autograd.grad([moved, still], variables, [push, pull])
        return misfit + roughness, slope

    return unpacked(lbfgs.descend(objective, torch.cat([root.flatten(), root.new_zeros(len(units))]), _EVALUATIONS))


def _noticed(evidence: Evidence, image: Tensor, motion: Motion, spacing: Sequence[float]) -> tuple[Tensor, Tensor]:
    """In standard deviations of the data: the whole image, and a change of 1 in each of the motion's numbers."""
    moved = motion.applied(image, spacing)
    information = evidence.information(moved)

    def noticed(change: Tensor) -> Tensor:
        return (information * evidence.channel.operator(change).abs().square()).sum().double().sqrt()

    steps = 0.1 * torch.eye(len(motion.numbers()), dtype=torch.float64, device=image.device)
    changes = [noticed(motion.with_numbers(motion.numbers() + step).applied(image, spacing) - moved) for step in steps]
    sizes = torch.stack(changes) / 0.1
    # A number that the data hardly notice, such as the angle of a disc, must not run away.
    return noticed(moved), sizes.clamp(min=0.1 * sizes.max())
