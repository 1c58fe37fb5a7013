"""Holds each PET result against its data, for the report and metrics.json."""

import torch
from torch import Tensor

from jointrecon_torch.analysis.checks import Check, check_counts, check_image
from jointrecon_torch.app.config.schema import Picture
from jointrecon_torch.app.experiment import Experiment
from jointrecon_torch.methods.result import Result


def checkable(experiment: Experiment) -> list[int]:
    """The channels of counts, and the real images that have a blur or are called PET. Signals have no maps."""
    found = []
    for index, (channel, table) in enumerate(
        zip(experiment.channels, experiment.config.channels.values(), strict=True)
    ):
        pet_image = isinstance(table, Picture) and (any(table.fwhm) or "pet" in str(channel.name).lower())
        if len(channel.shape) > 1 and (channel.fidelity.counted or (pet_image and not channel.data.is_complex())):
            found.append(index)
    return found


@torch.no_grad()
def checks_of(experiment: Experiment, result: Result, plain: list[Tensor], done: int) -> dict[int, Check]:
    """By the channel's index. `plain` has each channel's plain reconstruction, of `done` iterations."""
    checks, spacing = {}, experiment.grid.spacing
    for index in checkable(experiment):
        channel, image = experiment.channels[index], result.images[index]
        if not image.isfinite().all():
            continue  # The result has a warning that says so.
        motion = result.motion.get(index)
        if channel.fidelity.counted:
            checks[index] = check_counts(channel, image, plain[index], done, spacing, motion)
        else:
            checks[index] = check_image(channel, image, experiment.inputs[index].values, spacing, motion)
    return checks
