"""Tunes on BrainWeb's subject04 at 272², and scores subject05, which plays no part in the tuning.

    python benchmarks/tuning_brainweb.py recover full --data DATA/brainweb
    python benchmarks/tuning_brainweb.py maps spokes --data DATA/brainweb

`recover` starts from poor parameters and counts the gradients until the shipped config's score is reached.
`maps` learns constants, and from them schedules, and schedules with a network.
Joint SSIM is the sum of PET and MRI.
"""

import argparse
import time
from pathlib import Path

import torch

import jointrecon_torch as jr
from jointrecon_torch.app import load
from jointrecon_torch.app.commands.tune.cases import case_of

CONFIGS = Path(__file__).parents[1] / "configs" / "brainweb"


@torch.no_grad()
def report(label: str, model: jr.CoupledBregman, subjects: list) -> float:
    """Print both subjects' scores, and return the first's joint SSIM."""
    joint = []
    print(f"{label}: {model}")
    for name, subject in zip(("subject04", "subject05"), subjects, strict=True):
        case = case_of(subject)
        images = model(case).images
        pet, mri = case.ssim(images).tolist()
        lesion = images[0][subject.references[0].lesions["PET lesion"]].mean()
        print(f"  {name}: {pet:.4f} + {mri:.4f} = {pet + mri:.4f}, PET lesion {lesion:.1f}", flush=True)
        joint.append(pet + mri)
    return joint[0]


def tune(label: str, model: jr.CoupledBregman, subjects: list, goal: float = 2.0, **settings) -> None:
    def watch(course: jr.Tuning) -> bool:
        print(f"    {len(course.training) - 1:2}  {course.training[-1]:.4f}  {model}", flush=True)
        return course.training[-1] >= goal

    start = time.process_time()
    course = jr.tune(model, case_of(subjects[0]), progress=False, callback=watch, **settings)
    seconds = time.process_time() - start
    report(f"{label}, step {course.best_step} of {len(course.training) - 1}, {seconds:.0f} s", model, subjects)


def recover(subjects: list, factors: list[float]) -> None:
    shipped = subjects[0].arguments
    goal = report("shipped", jr.CoupledBregman(**shipped), subjects) - 0.01
    alpha = [value * factor for value, factor in zip(shipped["alpha"], factors, strict=True)]
    tune("tuned", jr.CoupledBregman(**shipped | {"alpha": alpha, "own_weight": 0.5}), subjects, goal, steps=40)


def maps(subjects: list, save: Path | None) -> None:
    report("shipped", jr.CoupledBregman(**subjects[0].arguments), subjects)
    short = {"iterations": 20, "solver": jr.PDHG(3, None, 10, fused=True)}
    constants = jr.CoupledBregman((0.1, 8.0), (0.1, 0.9), **short)
    tune("constants", constants, subjects, steps=10)
    torch.manual_seed(0)
    for label, network, steps in (("maps", jr.MapNetwork(2), 20), ("schedules", None, 10)):
        model = jr.CoupledBregman(**constants.summary(), **short, knots=4, network=network)
        tune(label, model, subjects, steps=steps, learning_rate=0.3)
        if save:
            torch.save(model.state_dict(), save / f"{label}.pt")


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("experiment", choices=("recover", "maps"))
    parser.add_argument("sampling", choices=("full", "half", "spokes", "spiral"))
    parser.add_argument("--data", type=Path, required=True, help="the folder of subject04 and subject05")
    parser.add_argument("--off", type=float, nargs=2, default=[4, 0.25], help="recover: factors on α and β")
    parser.add_argument("--save", type=Path, help="maps: a folder for the models' states")
    options = parser.parse_args()
    both = [load(CONFIGS / f"{options.sampling}.toml", options.data / f"subject0{n}") for n in (4, 5)]
    if options.experiment == "recover":
        recover(both, options.off)
    else:
        maps(both, options.save)
