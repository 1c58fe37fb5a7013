"""Chooses which channels are pooled."""

import logging
from collections.abc import Sequence
from typing import Any

from jointrecon_torch.methods.bregman.weights import followers
from jointrecon_torch.model.noise import Noise
from jointrecon_torch.optimise.evidence import can_pool
from jointrecon_torch.optimise.pdhg.subproblem import Subproblem
from jointrecon_torch.optimise.recompute import needs_gradient

_log = logging.getLogger(__name__)

_SHAPING = ("alpha", "own_weight", "weights", "iterations", "guard", "transfer", "polish", "additions")
"""Whoever gives one of these wants the image that it shapes."""


def choose_pooling(
    subproblems: Sequence[Subproblem], noises: Sequence[Noise], rows: Sequence[dict[str, Any]], priors: Sequence[Any]
) -> None:
    """Fill in `pool` in each channel's arguments: on for counts or a noisy image, beside something that is neither."""
    channels = [subproblem.channel for subproblem in subproblems]
    unset = [row["pool"] is None and not _is_shaped(row) for row in rows]
    if any(unset):
        poor = [channel.fidelity.counted for channel in channels]
        if any(channel.operator.gives_image for channel in channels):
            trailing = zip(channels, poor, followers(subproblems, noises, len(priors)), strict=True)
            poor = [counted or (channel.operator.gives_image and follows) for channel, counted, follows in trailing]
        for channel, row, free, suited in zip(channels, rows, unset, poor, strict=True):
            if free and suited and (priors or not all(poor)) and can_pool(channel):
                row["pool"] = True
    if any(row["pool"] for row in rows) and needs_gradient((channels, list(rows), list(priors))):
        _log.warning("Pooling has no gradient, so this run ends without it. Give pool=False to say so yourself.")
        for row in rows:
            row["pool"] = None


def _is_shaped(row: dict[str, Any]) -> bool:
    within = row["learned"] is not None and row["learned"].every is not None
    return within or any(row[name] is not None and row[name] is not False for name in _SHAPING)
