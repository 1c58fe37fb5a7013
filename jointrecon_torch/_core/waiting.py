"""A bar for any single step that turns out to take long, such as a whole scanner's projection."""

import sys
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from contextvars import ContextVar
from typing import TypeVar

Item = TypeVar("Item")

_PATIENCE = 1.5
"""Seconds before a bar appears."""

_shown: ContextVar[bool | None] = ContextVar("shown", default=None)


@contextmanager
def bars(shown: bool) -> Iterator[None]:
    """Show or hide these bars. Outside this context they show in a terminal."""
    token = _shown.set(shown)
    try:
        yield
    finally:
        _shown.reset(token)


def watched(items: Sequence[Item], label: str) -> Iterator[Item]:
    """The items, with a bar once they have taken a while."""
    shown = _shown.get()
    if not (shown or (shown is None and getattr(sys.stderr, "isatty", bool)())):
        return iter(items)
    from tqdm import tqdm

    return iter(tqdm(items, label, delay=_PATIENCE, leave=False))
