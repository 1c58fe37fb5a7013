"""What compiling costs a newcomer: the whole demo command, and a new shape, beside the same with no compiler.

python benchmarks/first_run.py
"""

import statistics
import tempfile
from pathlib import Path

from common import CONFIGS, run_process

ROUNDS = 3


def seconds(config: Path, cache: Path, **environment: str) -> float:
    """`cache` takes the place of every cache, and of the temporary folder."""
    cache.mkdir(exist_ok=True)
    folders = dict.fromkeys(("JOINTRECON_CACHE", "TORCHINDUCTOR_CACHE_DIR", "TMPDIR"), str(cache))
    arguments = ["-m", "jointrecon_torch", "run", config, "--out", cache / "out", "--overwrite", "--quiet"]
    return run_process(arguments, **folders, **environment)[0]


def one_round(folder: Path) -> dict[str, tuple[float, float]]:
    """Without a compiler and with one. Each side keeps its cache from row to row, and so its system matrices."""
    demo, other = CONFIGS / "demo.toml", folder / "other.toml"
    other.write_text(demo.read_text("utf-8").replace("[272, 272]", "[256, 240]"), "utf-8")
    return {
        name: (seconds(config, folder / "without", CXX="absent"), seconds(config, folder / "with"))
        for name, config in (("Every cache empty", demo), ("Warm", demo), ("A new shape", other))
    }


if __name__ == "__main__":
    rounds = []
    for _ in range(ROUNDS):
        with tempfile.TemporaryDirectory() as scratch:
            rounds.append(one_round(Path(scratch)))
    print(f"{'Median seconds':20}{'no compiler':>12}{'compiler':>10}{'ratio':>7}  by round")
    for name in rounds[0]:
        without, with_one = (statistics.median(side) for side in zip(*(row[name] for row in rounds), strict=True))
        ratios = ", ".join(f"{row[name][1] / row[name][0]:.2f}" for row in rounds)
        print(f"{name:20}{without:12.1f}{with_one:10.1f}{with_one / without:7.2f}  {ratios}")
