"""A bar for any single step that turns out to take long, such as a whole scanner's projection."""

import sys
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from contextvars import ContextVar
from typing import Any, TypeVar

Item = TypeVar("Item")

_PATIENCE = 1.5
"""Seconds before a bar appears."""

_shown: ContextVar[bool | None] = ContextVar("shown", default=None)
_plan: ContextVar[tuple[str, Any] | None] = ContextVar("plan", default=None)


@contextmanager
def bars(shown: bool) -> Iterator[None]:
    """Show or hide these bars. Outside this context they show in a terminal."""
    token = _shown.set(shown)
    try:
        yield
    finally:
        _shown.reset(token)


@contextmanager
def planned(label: str, counted: str, total: int) -> Iterator[None]:
    """One bar with the time left, for about `total` of the items that are `watched` under the label `counted`."""
    from tqdm import tqdm

    layout = "{desc}: {percentage:3.0f}%|{bar}| {elapsed}, about {remaining} left"
    with tqdm(None, label, total, leave=False, disable=not _is_shown(), smoothing=0, bar_format=layout) as bar:
        token = _plan.set((counted, bar))
        try:
            yield
        finally:
            _plan.reset(token)


def watched(items: Sequence[Item], label: str) -> Iterator[Item]:
    """The items, with a bar once they have taken a while."""
    if not _is_shown():
        return iter(items)
    if (plan := _plan.get()) is not None:
        return _counting(items, plan[1]) if label == plan[0] else iter(items)
    from tqdm import tqdm

    return iter(tqdm(items, label, delay=_PATIENCE, leave=False))


def _counting(items: Sequence[Item], bar: Any) -> Iterator[Item]:
    for item in items:
        yield item
        bar.total = max(bar.total, bar.n + 2)
        bar.update()


def _is_shown() -> bool:
    shown = _shown.get()
    return bool(getattr(sys.stderr, "isatty", bool)()) if shown is None else shown
