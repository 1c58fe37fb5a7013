"""How much of the measured counts the automatic image explains, from 20 counts to 1e9, and how far that swings.

python benchmarks/steadiness.py
"""

import torch

import jointrecon_torch as jr

SHAPE, VOXEL_SIZE = (48, 48), 5.0
LEVELS = (20, 100, 1e3, 1e4, 1e6, 1e9)


def phantoms():
    """Each phantom's activity, and the share of the counts that is background."""
    x = torch.linspace(-1, 1, SHAPE[0])
    spots = sum(((x[:, None] - a) ** 2 + (x - b) ** 2 < 0.01).float() for a, b in ((0.3, 0.1), (-0.4, 0.4), (0, -0.5)))
    return {
        "disc": ((x[:, None] ** 2 + x**2 < 0.4).float(), 0.0),
        "spots": (spots, 0.0),
        "brain": (jr.simulation.brain_phantom(SHAPE, VOXEL_SIZE).pet, 0.3),
    }


def explained(activity, share, level, steady, guided=False, seed=0):
    """The explained over the measured counts after each iteration, and the result."""
    projector = jr.PETProjector(jr.ParallelScanner(48, 71, VOXEL_SIZE), SHAPE, VOXEL_SIZE, fwhm=6.0)
    trues = projector(activity).clamp(min=0)
    background = share * level / trues.numel()
    counts = torch.poisson((1 - share) * level * trues / trues.sum() + background, torch.Generator().manual_seed(seed))
    channel, ratios = jr.Channel(projector, jr.Poisson(counts, background), nonnegative=True), []

    def note(result):
        ratios.append(float((projector(result.images[0]) + background).sum() / counts.sum()))

    solver = jr.PDHG(8, None, 15, fused=True, steady=steady)
    result = jr.coupled_bregman(channel, priors=[activity] * guided, solver=solver, callback=note)
    return ratios, result


if __name__ == "__main__":
    print("At the end (and at its worst after the third iteration), with steady steps | without | steady and pooled")
    for name, phantom in phantoms().items():
        for level in LEVELS:
            cells = []
            for steady, guided in ((True, False), (False, False), (True, True)):
                ratios, result = explained(*phantom, level, steady, guided)
                worst = max(ratios[3:], key=lambda ratio: abs(ratio - 1))
                cells.append(f"{ratios[-1]:.3f} ({worst:.3f}), {len(ratios):3} iterations, {result.status:9}")
            print(f"{name:6}{level:8.0e}  ", " | ".join(cells))
