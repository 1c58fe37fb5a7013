"""What the benchmarks share: where the data are, and how to time things side by side."""

import os
import statistics
import subprocess
import sys
import time
from collections.abc import Sequence
from pathlib import Path

from jointrecon_torch.app import load

CONFIGS = Path(__file__).parents[1] / "configs"
DATA = Path(os.environ.get("JOINTRECON_DATA", CONFIGS.parents[1] / "shared" / "data"))


def brainweb_case(config, subject="subject04"):
    return load(CONFIGS / "brainweb" / f"{config}.toml", DATA / "brainweb" / subject)


def side_by_side(tasks, rounds):
    """Each task's median seconds. The tasks take turns, after one round to warm up, so they share any drift."""
    seconds = {name: [] for name in tasks}
    for _ in range(rounds + 1):
        for name, task in tasks.items():
            start = time.perf_counter()
            task()
            seconds[name].append(time.perf_counter() - start)
    return {name: statistics.median(times[1:]) for name, times in seconds.items()}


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
