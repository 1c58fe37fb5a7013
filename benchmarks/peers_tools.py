"""What the comparisons with peers share: a stopwatch and a search for settings."""

import math
import random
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


def search(cost: Callable[[Settings, float], float], start: Settings, trials: int = 100) -> Settings:
    """A seeded random walk, which changes a few settings at a time and goes on from any that are nearly as good.

    `cost(settings, limit)` may give up with infinity once it passes `limit`. Whole numbers stay whole.
    """
    chance = random.Random(0)
    best = current = cost(start, math.inf), start
    for _ in range(trials):
        names = chance.sample(list(start), min(chance.choice([1, 2, 2, 3, 4]), len(start)))
        trial = current[1] | {name: _changed(current[1][name], chance) for name in names}
        if (value := cost(trial, 1.03 * current[0])) < 1.03 * current[0]:
            current = value, trial
        if value < best[0]:
            best = current
            print(f"  {value:9.4g}  {trial}", flush=True)
    print(f"best: {best[1]}", flush=True)
    return best[1]


def _changed(value: float, chance: random.Random) -> float:
    scaled = value * chance.lognormvariate(0, 0.4)
    return max(1, round(chance.gauss(scaled, 0.4))) if isinstance(value, int) else float(f"{scaled:.3g}")
