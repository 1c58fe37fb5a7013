"""Fits the motion to a channel's raw data, together with an image that follows the guide closely.

It minimises the pooling's objective over the image and the motion at once. Taking turns would crawl, since the image
soaks up much of any error of the motion.
"""

from collections.abc import Sequence

import torch
from torch import Tensor

from jointrecon_torch.solvers.additions.pooling.fitting import Evidence, Laplacian
from jointrecon_torch.solvers.additions.pooling.likeness import Likeness
from jointrecon_torch.solvers.additions.registration.motion import Motion
from jointrecon_torch.solvers.engine import lbfgs

_STRENGTH = 400.0
"""Stiffer than suits the image, so that more of a misalignment shows in the data. From 200 to 600 it matters little."""

_ROUNDS, _EVALUATIONS = 2, 25
"""Between the rounds, the penalty takes the coarse uptake from its new place."""

_BOLDNESS = 6.0
"""The motion's steps are longer than the data alone suggest, since the image gives way to them."""


def refined(
    evidence: Evidence, likeness: Likeness, plain: Tensor, guide: Tensor, motion: Motion, spacing: Sequence[float]
) -> tuple[Motion, float]:
    """From a `motion` that is right to a millimetre or two. `plain` is a smooth image in the data's own frame.

    Returns the objective's value too.
    """
    image = motion.undone(plain, spacing).clamp(min=0)
    for _ in range(_ROUNDS):
        penalty = likeness.guided([likeness.features(guide, motion.undone(plain, spacing).clamp(min=0))])
        image, motion = _descend(evidence, penalty, image, motion, spacing)
    return motion, evidence.misfit(motion.applied(image, spacing))[0] + evidence.penalty(penalty, _STRENGTH, image)[0]


def gain_of(evidence: Evidence, likeness: Likeness, plain: Tensor, guide: Tensor, fitted: float) -> float:
    """By how much the objective without any motion stays above the `fitted` one."""
    penalty = likeness.guided([likeness.features(guide, plain)])
    image = evidence.fit(penalty, _STRENGTH, plain, _ROUNDS * _EVALUATIONS)
    return evidence.misfit(image)[0] + evidence.penalty(penalty, _STRENGTH, image)[0] - fitted


def _descend(
    evidence: Evidence, penalty: Laplacian, image: Tensor, start: Motion, spacing: Sequence[float]
) -> tuple[Tensor, Motion]:
    root = evidence.root_of(image)
    units = _units(evidence, image, start, spacing) / root.norm()

    def unpacked(variables: Tensor) -> tuple[Tensor, Motion]:
        own, numbers = variables.split([image.numel(), len(units)])
        return evidence.level * own.view(image.shape).square(), start.with_numbers(start.numbers() + units * numbers)

    def objective(variables: Tensor) -> tuple[float, Tensor]:
        with torch.enable_grad():
            variables = variables.detach().requires_grad_()
            still, motion = unpacked(variables)
            moved = motion.applied(still, spacing)
        misfit, slopes = evidence.misfit(moved.detach())
        roughness, pull = evidence.penalty(penalty, _STRENGTH, still.detach())
        (slope,) = torch.autograd.grad([moved, still], variables, [evidence.channel.back_project(slopes), pull])
        return misfit + roughness, slope

    return unpacked(lbfgs.minimise(objective, torch.cat([root.flatten(), root.new_zeros(len(units))]), _EVALUATIONS))


def _units(evidence: Evidence, image: Tensor, motion: Motion, spacing: Sequence[float]) -> Tensor:
    """The change of each of the motion's numbers that the data notice as much as the whole image, times `_BOLDNESS`."""
    moved = motion.applied(image, spacing)
    information = evidence.information(moved)

    def noticed(change: Tensor) -> Tensor:
        return (information * evidence.channel.operator(change).abs().square()).sum().double().sqrt()

    steps = 0.1 * torch.eye(len(motion.numbers()), dtype=torch.float64, device=image.device)
    changes = [noticed(motion.with_numbers(motion.numbers() + step).applied(image, spacing) - moved) for step in steps]
    sizes = torch.stack(changes) / 0.1
    # A number that the data hardly notice, such as the angle of a disc, must not run away.
    return (_BOLDNESS * noticed(moved) / sizes.clamp(min=0.1 * sizes.max())).nan_to_num(0, 0, 0)
