"""Tuning without a truth, beside tuning with one, on lifelike subject04 and from α four times off.

python benchmarks/truthless.py [auto lines]   # With fully sampled MRI, or with 30 % of its lines.
"""

import sys

import torch
from common import CONFIGS, DATA

import jointrecon_torch as jr
from jointrecon_torch.app import load
from jointrecon_torch.app.commands.tune.cases import case_of

SETTINGS = {"iterations": 25, "solver": jr.PDHG(4, None, 15)}
STEPS = 8


def scores(model, case):
    with torch.no_grad():
        return " / ".join(f"{score:.3f}" for score in case.ssim(model(case).images))


def compare(config):
    case = case_of(load(CONFIGS / "lifelike" / f"{config}.toml", DATA / "lifelike" / "subject04"))
    chosen = jr.coupled_bregman(case.channels, iterations=1, pool=False).parameters
    for off in (4, 1 / 4):
        row = []
        for training in (jr.Case(case.channels), case):
            model = jr.CoupledBregman([off * alpha for alpha in chosen["alpha"]], chosen["own_weight"], **SETTINGS)
            row = row or [f"start {scores(model, case)}"]
            course = jr.tune(model, training, steps=STEPS, progress=False)
            row.append(f"by {course.measure} {scores(model, case)}")
        print(f"{config}, α × {off}: SSIM of PET / MRI at the", ", ".join(row), flush=True)


if __name__ == "__main__":
    for name in sys.argv[1:] or ["auto"]:
        compare(name)
