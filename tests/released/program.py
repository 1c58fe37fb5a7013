"""Uses the released library on a small problem. Run as a script, it writes the images that the tests expect."""

from pathlib import Path

import numpy as np
import torch

import jointrecon_torch as jr


def images():
    rows, columns = np.mgrid[-1:1:16j, -1:1:14j]
    anatomy = torch.tensor((rows**2 + columns**2 < 0.7) * (1.0 + (columns > 0.2)), dtype=torch.float32)
    ripple = torch.arange(anatomy.numel()).double().square().cos().float().reshape(anatomy.shape)
    projector = jr.PETProjector(jr.ParallelScanner(14, 19, 2.0), anatomy.shape, 2.0, fwhm=3.0)
    pet = jr.Channel(projector, jr.Poisson(projector(3 * anatomy).round(), 0.5), nonnegative=True)
    blurred = jr.GaussianBlur(anatomy.shape, 1.5)
    picture = jr.Channel(blurred, jr.Gaussian(blurred(anatomy) + 0.1 * ripple))
    both, given = [pet, picture], {"alpha": (0.5, 3.0), "own_weight": 0.4, "iterations": 4}
    given["solver"] = jr.PDHG(3, None, 4)
    results = {
        "coupled": jr.coupled_bregman(both, **given),
        "same_sign": jr.coupled_bregman(both, **given, scheme="bregman"),
        "guarded": jr.coupled_bregman(both, **given, guard=(jr.Guard(3.0, 1, 1), False)),
        "prior": jr.coupled_bregman(picture, 3.0, 0.2, 3, priors=[anatomy]),
        "joint_tv": jr.baselines.joint_tv(both, alpha=(1.0, 8.0), iterations=2),
    }
    return {name: torch.stack(result.images).numpy() for name, result in results.items()}


if __name__ == "__main__":
    np.savez(Path(__file__).with_name("program.npz"), **images())
