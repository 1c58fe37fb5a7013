"""Joins the ranks that torchrun started. Without torchrun there is one, and nothing to set up."""

import itertools
import os
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from datetime import timedelta

import torch
from torch import distributed

from jointrecon_torch.app.experiment import checked_device

_PATIENCE = timedelta(days=7)
"""A rank may have to wait for another's whole reconstruction. If one dies, torchrun ends the rest.
So the value only has to exceed any reconstruction, which torch's own 30 minutes do not."""


@dataclass(frozen=True)
class Team:
    """This rank's device, and the store that all ranks share."""

    device: str
    store: "distributed.Store | None" = None

    def tickets(self, count: int) -> Iterator[int]:
        """Hands each of `range(count)` to the first rank that asks, so that slow work holds up no other."""
        if (store := self.store) is None:
            return iter(range(count))
        return itertools.takewhile(lambda n: n < count, iter(lambda: store.add("tickets", 1) - 1, None))


@contextmanager
def joined(device: str) -> Iterator[Team]:
    """Under torchrun, "cuda" means the device with the rank's local number."""
    if "LOCAL_RANK" not in os.environ or int(os.environ.get("WORLD_SIZE", 1)) == 1:
        checked_device(device)
        yield Team(device)
        return
    device = f"cuda:{os.environ['LOCAL_RANK']}" if device == "cuda" else device
    if (target := checked_device(device)).type == "cuda":
        torch.cuda.set_device(target)
    store, rank, size = next(distributed.rendezvous("env://", timeout=_PATIENCE))
    # The store outlives the ranks when torchrun restarts them.
    store = distributed.PrefixStore(f"jointrecon{os.environ.get('TORCHELASTIC_RESTART_COUNT', '')}", store)
    # Only scores and small gradients travel, so gloo serves any device.
    distributed.init_process_group("gloo", store=store, rank=rank, world_size=size, timeout=_PATIENCE)
    try:
        yield Team(device, store)
    finally:
        distributed.destroy_process_group()
