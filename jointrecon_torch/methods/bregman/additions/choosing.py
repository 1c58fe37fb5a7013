"""Turns the keywords `guard`, `transfer`, `polish`, `pool`, `learned` and `additions` into one channel's additions."""

from collections.abc import Sequence
from numbers import Integral
from typing import Any

from torch import nn

from jointrecon_torch.methods.bregman.additions.guard import Guard
from jointrecon_torch.methods.bregman.additions.polish import Polish
from jointrecon_torch.methods.bregman.additions.pooling import Pooling
from jointrecon_torch.methods.bregman.additions.protocol import Addition
from jointrecon_torch.methods.bregman.additions.transfer import Transfer
from jointrecon_torch.methods.learned.addition import Learned
from jointrecon_torch.methods.pooled.base import BasePool
from jointrecon_torch.methods.pooled.kspace import KSpacePool, is_kspace
from jointrecon_torch.methods.pooled.pool import Pool
from jointrecon_torch.model.channel import Channel
from jointrecon_torch.optimise.evidence import can_pool


def additions_of(row: dict[str, Any], partners: int, channel: Channel) -> dict[str, Addition]:
    """In the order of their hooks. `row` has the channel's arguments, and gets them back as they are used.

    Its entry "notices" then has a sentence on each that cannot act.
    """
    guard, transfer, polish, iterations = (row[name] for name in ("guard", "transfer", "polish", "iterations"))
    label, pool = channel.name, row["pool"]
    if not isinstance(pool, Pooling | BasePool | bool | None):
        raise TypeError(f"pool of {label} must be True, False or a Pooling(...), not {pool!r}.")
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

    named: dict[str, Addition | None] = {"polish": polish, "transfer": Transfer() if transfer else None}
    named |= {name: row[name] for name in ("guard", "pool", "learned")}
    named |= {f"{type(addition).__name__} {index}": addition for index, addition in enumerate(own)}
    additions = {name: addition for name, addition in named.items() if addition is not None}
    for addition in additions.values():
        if isinstance(addition, Learned):
            addition.check(len(channel.shape), partners, str(label))
        if isinstance(addition, Pooling | Pool) and not can_pool(channel):
            raise ValueError(
                f"Pooling needs an image that is real and ≥ 0. Make {label} nonnegative, or leave pool out."
            )
        if isinstance(addition, KSpacePool) and not is_kspace(channel):
            raise ValueError(f"The pooling of {label} is for k-space, which its data are not. Leave pool out.")
    idle = _idle(additions, partners)
    row["notices"] = [
        f"The {type(additions[name]).__name__} of {label} is left out: {why}" for name, why in idle.items()
    ]
    row.update({name: False if name == "transfer" else None for name in idle if name in row})
    if idle.keys() - row.keys():
        row["additions"] = [addition for name, addition in additions.items() if name not in {*idle, *row}] or None
    return {name: addition for name, addition in additions.items() if name not in idle}


def _idle(additions: dict[str, Addition], partners: int) -> dict[str, str]:
    """For each addition that could have no effect, the cause and the cure."""
    idle, waiting = {}, list(additions.values())
    for name, addition in additions.items():
        waiting.pop(0)
        if not partners and (name in ("polish", "transfer", "guard") or isinstance(addition, Polish | Transfer)):
            idle[name] = (
                "it acts on what a channel borrows. Give it a prior or another channel, and an own_weight below 1."
            )
        elif addition.only_finishes and (later := next((a for a in waiting if a.replaces_image), None)):
            idle[name] = f"the {type(later).__name__} after it makes the image anew. Leave one of the two out."
    return idle


def learned_of(given: Any) -> Learned | None:
    """One channel's entry of the keyword `learned`."""
    if isinstance(given, Learned) or given is None or given is False:
        return given or None
    return Learned(None if given is True else given)
