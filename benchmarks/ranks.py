"""Times a sweep on one rank with one core, and on two ranks with a core each. It needs a quiet machine.

python benchmarks/ranks.py
"""

import argparse
import csv
import os
import subprocess
import sys
import tempfile
import time
from pathlib import Path

CONFIG = Path(__file__).parents[1] / "configs" / "tuning" / "phantom.toml"
TORCHRUN = ["-m", "torch.distributed.run", "--standalone", "--local-addr=127.0.0.1", "--nproc-per-node=2"]


def sweep(launcher: list[str], points: int) -> tuple[float, float, list[float]]:
    """The seconds of the whole command and of its reconstructions, and the scores."""
    alphas = ",".join(f"{0.1 + k / points:g}" for k in range(points))
    settings = [f"pet.alpha={alphas}", "iterations=60", "solver.fused=false"]
    with tempfile.TemporaryDirectory() as out:
        command = [
            sys.executable,
            *launcher,
            "-m",
            "jointrecon_torch",
            "sweep",
            str(CONFIG),
            "--out",
            out,
            "-q",
        ]
        command += [f"--vary={setting}" for setting in settings]
        start = time.time()
        subprocess.run(command, check=True, env=os.environ | {"OMP_NUM_THREADS": "1"}, stdout=subprocess.DEVNULL)
        whole = time.time() - start
        with (Path(out) / "table.csv").open(encoding="utf-8") as file:
            rows = list(csv.DictReader(file))
        # From the start of the first reconstruction to the end of the last.
        ends = [path.stat().st_mtime for path in Path(out).glob("points/*.pt")]
    return whole, max(ends) - min(ends) + float(rows[0]["seconds"]), [float(r["joint SSIM"]) for r in rows]


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("--points", type=int, default=30)
    count = parser.parse_args().points
    one, two = sweep([], count), sweep(TORCHRUN, count)
    print(f"| {count} points | One rank | Two ranks | Speed-up |")
    for index, label in enumerate(("The whole command", "Without start-up and report")):
        print(f"| {label} | {one[index]:.1f} s | {two[index]:.1f} s | {one[index] / two[index]:.2f} |")
    print(f"The scores differ by at most {max(abs(a - b) for a, b in zip(one[2], two[2], strict=True)):.1g}.")
