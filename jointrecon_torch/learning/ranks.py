"""Shares work among the ranks of `torch.distributed`. Without a process group there is one rank."""

from collections.abc import Callable
from typing import Any, TypeVar

from torch import distributed

Value = TypeVar("Value")


def _joined() -> bool:
    return distributed.is_available() and distributed.is_initialized()


def is_first() -> bool:
    """Whether this is the rank that reports and writes."""
    return not _joined() or distributed.get_rank() == 0


def share(count: int) -> range:
    """This rank's part of `range(count)`."""
    return range(distributed.get_rank(), count, distributed.get_world_size()) if _joined() else range(count)


def gathered(value: Value) -> list[Value]:
    """Every rank's `value`, on every rank. Its tensors have to be on the CPU."""
    if not _joined():
        return [value]
    values: list[Any] = [None] * distributed.get_world_size()
    distributed.all_gather_object(values, value)
    return values


def merged(mine: dict[int, Value]) -> list[Value]:
    """The values of all ranks, in the order of their keys."""
    everything = {index: value for part in gathered(mine) for index, value in part.items()}
    return [everything[index] for index in sorted(everything)]


def from_first(function: Callable[[], Value]) -> Value:
    """Call `function` on the first rank alone. All ranks get its value, or its complaint."""
    outcome: Any = None
    if is_first():
        try:
            outcome = function()
        except (ValueError, TypeError, OSError) as error:
            outcome = error
    outcome = gathered(outcome)[0]
    if isinstance(outcome, Exception):
        raise outcome
    return outcome
