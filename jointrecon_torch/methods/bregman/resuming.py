"""Checks that a stored state belongs to a run, and makes it ready to go on."""

import logging
from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import torch
from torch import Tensor

from jointrecon_torch.methods.bregman.channel_run import ChannelRun
from jointrecon_torch.methods.bregman.state import ChannelState, Progress, RunState
from jointrecon_torch.methods.bregman.stopping import with_finished_held
from jointrecon_torch.methods.bregman.storage import restored
from jointrecon_torch.model.channel import Channel
from jointrecon_torch.model.fingerprint import data_fingerprint, same_data

_log = logging.getLogger(__name__)


def signature(channel: Channel) -> Tensor:
    """What a state keeps of a channel's data."""
    return data_fingerprint(channel)


@torch.no_grad()
def _is_of(channel: Channel, kept: Tensor) -> bool:
    """Whether a state's signature is that of the channel."""
    if kept.ndim == 2:
        return same_data(signature(channel), kept)
    # All that format 1 has kept is the mean magnitude of seven stretches of the signal.
    means = [part.abs().mean(dtype=torch.float64) for part in channel.fidelity.signal.flatten().tensor_split(7)]
    return kept.shape == (7,) and torch.allclose(torch.stack(means).nan_to_num(), kept.double(), rtol=1e-6, atol=0)


def earlier_state(content: Any, channels: Sequence[Channel]) -> RunState | None:
    """The state that `resume` gives, if it belongs to these channels."""
    if content is None:
        return None
    state = restored(content, channels[0].data.device)
    if len(state.channels) != len(channels):
        raise ValueError(f"The state has {len(state.channels)} channels, but {len(channels)} are given.")
    for channel, own, expected in zip(channels, state.channels, state.signatures, strict=True):
        image, wanted = own.estimate.image, ((*channel.batch, *channel.shape), channel.data.dtype.to_real())
        if (found := (tuple(image.shape), image.dtype.to_real())) != wanted:
            raise ValueError(f"The state's image of {channel.name} is {found}, but the channel needs {wanted}.")
        if not _is_of(channel, expected):
            raise ValueError(
                f"The state comes from other data than those of {channel.name}, or from another background or other "
                "weights. Give the same, or start anew."
            )
    return state


def can_go_on(runs: Sequence[ChannelRun], earlier: RunState) -> bool:
    """Whether the state has a twin for each channel that needs one."""
    if any(run.settings.twinned and own.twin is None for run, own in zip(runs, earlier.channels, strict=True)):
        _log.warning("The stored run withheld no data, which this one needs. It is repeated from the start.")
        return False
    return True


def reopened(runs: Sequence[ChannelRun], earlier: RunState) -> tuple[ChannelState, ...]:
    """The channels of a stored state, running again as far as they are asked for more."""
    states = []
    for run, state in zip(runs, earlier.channels, strict=True):
        name, wanted = run.subproblem.channel.name, run.settings.iterations
        if state.estimate.image.dtype != run.subproblem.rough.dtype:
            raise ValueError(f"The state's image of {name} is {state.estimate.image.dtype}. Keep `nonnegative`.")
        duals = state.estimate.inner.data.dual if state.estimate.inner else ()
        if (len(duals) if isinstance(duals, tuple) else 0) != len(getattr(run.subproblem.data, "parts", ())):
            raise ValueError(f"The state of {name} has other subsets than its solver. Keep them, or start anew.")
        if wanted and any(case.iterations > count for case, count in zip(state.cases, wanted, strict=True)):
            raise ValueError(
                f"{name} has done {len(state.history)} iterations already, and iterations counts from the first "
                f"start. Give at least that many, not {min(wanted)}."
            )
        if not run.settings.judged:
            twin = state.twin if run.settings.twinned else None
            state = replace(state, cases=tuple(Progress(case.iterations) for case in state.cases), twin=twin)
        states.append(state)
    return with_finished_held(runs, states)
