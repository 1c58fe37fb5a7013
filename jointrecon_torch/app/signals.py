"""Makes SIGTERM, which is how schedulers and containers end a job, act as Ctrl-C does."""

import math
import signal
import threading
import time
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

_ECHO_SECONDS = 2.0
"""A signal this soon after another is the same request: `timeout` and torchrun pass on what the whole process group
also gets. The value is a choice, far above the milliseconds that a command takes to begin saving."""


@contextmanager
def interruptible() -> Iterator[list[int]]:
    """Let both signals raise `KeyboardInterrupt`. Yields the list of those that have done so."""
    received: list[int] = []
    last = -math.inf

    def interrupt(number: int, _: Any) -> None:
        nonlocal last
        if time.monotonic() - last > _ECHO_SECONDS:
            last = time.monotonic()
            received.append(number)
            raise KeyboardInterrupt

    with _handled_by(interrupt):
        yield received


@contextmanager
def uninterrupted() -> Iterator[None]:
    """Ignore both signals, so that an impatient second one does not lose what the first is saving."""
    with _handled_by(lambda *_: None):
        yield


@contextmanager
def _handled_by(handler: Any) -> Iterator[None]:
    """A signal that the parent process has told us to ignore, as a shell does for a background job, stays ignored."""
    numbers = (signal.SIGINT, signal.SIGTERM) if threading.current_thread() is threading.main_thread() else ()
    previous = {n: signal.signal(n, handler) for n in numbers if signal.getsignal(n) not in (signal.SIG_IGN, None)}
    try:
        yield
    finally:
        for number, earlier in previous.items():
            signal.signal(number, earlier)
