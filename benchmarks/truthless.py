"""Tuning without a truth, beside tuning with one, on a lifelike subject and from α four times off.

python benchmarks/truthless.py [SUBJECT [4 0.25]]
"""

import sys

import torch
from common import CONFIGS, DATA

import jointrecon_torch as jr
from jointrecon_torch.app import load
from jointrecon_torch.app.commands.tune.cases import case_of

SETTINGS = {"iterations": 25, "solver": jr.PDHG(4, None, 15)}
STEPS = 15


def scores(model, case):
    with torch.no_grad():
        return " / ".join(f"{score:.3f}" for score in case.ssim(model(case).images))


def compare(subject, off):
    case = case_of(load(CONFIGS / "lifelike" / "auto.toml", DATA / "lifelike" / subject))
    chosen = jr.coupled_bregman(case.channels, iterations=1, pool=False).parameters
    for training in (None, jr.Case(case.channels), case):
        model = jr.CoupledBregman([off * alpha for alpha in chosen["alpha"]], chosen["own_weight"], **SETTINGS)
        label = "the start" if training is None else jr.tune(model, training, steps=STEPS, progress=False)
        print(f"α × {off}: SSIM of PET / MRI {scores(model, case)} for {label}", flush=True)


if __name__ == "__main__":
    for factor in sys.argv[2:] or (4, 0.25):
        compare(sys.argv[1] if sys.argv[1:] else "subject04", float(factor))
