"""What the comparisons with peers share: a stopwatch, a search for settings, and child processes."""

import math
import os
import subprocess
import sys
import time
from collections.abc import Callable, Iterator, Sequence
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


def run_process(arguments: Sequence[object], **environment: str) -> tuple[float, float, str]:
    """Run Python with `arguments`. Returns seconds, the peak resident memory in GB, and what it printed."""
    # A child inherits its parent's peak, so a small process in between starts it and reads the figure.
    launcher = (
        "import resource, subprocess, sys, time; start = time.perf_counter();"
        "subprocess.run([sys.executable, *sys.argv[1:]], check=True);"
        "print(time.perf_counter() - start, resource.getrusage(resource.RUSAGE_CHILDREN).ru_maxrss)"
    )
    command = [sys.executable, "-S", "-c", launcher, *map(str, arguments)]
    done = subprocess.run(command, env=os.environ | environment, capture_output=True, text=True)
    if done.returncode:
        raise RuntimeError(f"{arguments} failed:\n{done.stderr}")
    *output, figures = done.stdout.splitlines()
    seconds, peak = map(float, figures.split())
    return seconds, peak * (1 if sys.platform == "darwin" else 1024) / 1e9, "\n".join(output)
