"""Turns the keywords `guard`, `transfer`, `polish`, `pool`, `learned` and `additions` into one channel's additions."""

from collections.abc import Sequence
from numbers import Integral
from typing import Any

from torch import nn

from jointrecon_torch.methods.bregman.additions.guard import Guard
from jointrecon_torch.methods.bregman.additions.polish import Polish
from jointrecon_torch.methods.bregman.additions.protocol import Addition
from jointrecon_torch.methods.bregman.additions.transfer import Transfer
from jointrecon_torch.methods.learned.addition import Learned
from jointrecon_torch.methods.pooled.addition import Pooling
from jointrecon_torch.model.channel import Channel
from jointrecon_torch.optimise.evidence import can_pool


def additions_of(row: dict[str, Any], partners: int, channel: Channel) -> dict[str, Addition]:
    """In the order of their hooks. `row` has the channel's arguments, and gets them back with defaults filled in."""
    guard, transfer, polish, iterations = (row[name] for name in ("guard", "transfer", "polish", "iterations"))
    label, pool = channel.name, row["pool"]
    if not isinstance(pool, Pooling | bool | None):
        raise TypeError(f"pool of {label} must be True, False or a Pooling(...), not {pool!r}.")
    if pool and not can_pool(channel):
        raise ValueError(f"Pooling needs an image that is real and ≥ 0. Make {label} nonnegative, or leave pool out.")
    if not isinstance(guard, Guard | bool | None) or not isinstance(transfer, bool | None):
        raise TypeError(f"guard of {label} must be True, False or a Guard(...), and transfer True or False.")
    if transfer and channel.fidelity.exposure is not None:
        raise ValueError(f"transfer needs a sinogram, but {label} is a list of events. Histogram it, or use pool.")
    planned = int(iterations) if isinstance(iterations, Integral) else 0
    if polish is not None and not (isinstance(polish, Polish) and polish.iterations < planned):
        raise ValueError(f"polish of {label} must be a Polish(...) of fewer iterations than the channel is given.")
    own = row["additions"] if isinstance(row["additions"], Sequence) else [row["additions"]]
    own = [
        Learned(addition) if isinstance(addition, nn.Module) and not isinstance(addition, Addition) else addition
        for addition in own
    ]
    if not all(isinstance(addition, Addition | None) for addition in own):
        raise TypeError(f"additions of {label} must be instances of a subclass of Addition, not {own!r}.")
    row.update(guard=Guard() if guard is True else guard or None, transfer=bool(transfer))
    row["pool"] = Pooling() if pool is True else pool or None

    # These act on what a channel borrows, so one without partners has no use for them.
    built_in = (
        {"polish": polish, "transfer": Transfer() if transfer else None, "guard": row["guard"]} if partners else {}
    )
    named = built_in | {"pool": row["pool"], "learned": row["learned"]}
    named |= {f"{type(addition).__name__} {index}": addition for index, addition in enumerate(own)}
    for addition in named.values():
        if isinstance(addition, Learned):
            addition.check(len(channel.shape), partners, str(label))
    return {name: addition for name, addition in named.items() if addition is not None}


def learned_of(given: Any) -> Learned | None:
    """One channel's entry of the keyword `learned`."""
    if isinstance(given, Learned) or given is None or given is False:
        return given or None
    return Learned(None if given is True else given)
