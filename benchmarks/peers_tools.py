"""What the comparisons with peers share: a stopwatch and a search for settings."""

import math
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager

Settings = dict[str, float]


class Stopwatch:
    """Runs from its creation, except while it is paused for scoring."""

    clock = staticmethod(time.perf_counter)

    def __init__(self) -> None:
        self.start = self.clock()

    @property
    def seconds(self) -> float:
        return self.clock() - self.start

    @contextmanager
    def paused(self) -> Iterator[None]:
        begin = self.clock()
        yield
        self.start += self.clock() - begin


def search(cost: Callable[[Settings, float], float], start: Settings, factors=(2.0, 1.4)) -> Settings:
    """Coordinate descent, by each of the `factors` in turn, until no one setting gains 1 %.

    `cost(settings, limit)` may give up with infinity once it passes `limit`. Whole numbers stay whole.
    """
    best, lowest, tried = start, cost(start, math.inf), [start]
    print(f"  {lowest:9.4g}  {start}", flush=True)
    for factor in factors:
        before = None
        while best != before:
            before = best
            for name, scale in ((name, scale) for name in start for scale in (factor, 1 / factor)):
                while (trial := best | {name: _scaled(best[name], scale)}) not in tried:
                    tried.append(trial)
                    value = cost(trial, lowest)
                    print(f"  {value:9.4g}  {trial}", flush=True)
                    if value < 0.99 * lowest:
                        best, lowest = trial, value
    print(f"best: {best}", flush=True)
    return best


def _scaled(value: float, scale: float) -> float:
    return max(1, round(value * scale)) if isinstance(value, int) else float(f"{value * scale:.3g}")
