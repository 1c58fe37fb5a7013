"""Trains schedules and a map network on batches of simulated subjects, in an ordinary PyTorch loop."""

import argparse

import torch
from torch.utils.data import DataLoader

import jointrecon_torch as jr
from jointrecon_torch import simulation

parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("--size", type=int, default=64, help="pixels across")
parser.add_argument("--epochs", type=int, default=6)
parser.add_argument("--device", default="cpu")
parser.add_argument("--save", help="a file for the model's state")
options = parser.parse_args()
torch.manual_seed(0)

shape, voxel_size = (options.size, options.size), 240 / options.size
scanner = jr.ParallelScanner(views=options.size, bins=options.size + 1, bin_size=voxel_size)
projector = jr.PETProjector(scanner, shape, voxel_size, fwhm=6.0, factors=0.3)
fourier = jr.CartesianMRI(simulation.sampling_mask("half", shape), ndim=2)


def simulate(seed: int) -> jr.Case:
    phantom = simulation.brain_phantom(shape, voxel_size, seed)
    counts = torch.poisson(projector(phantom.pet).clamp(min=0))
    kspace = simulation.gaussian_data(fourier, phantom.mri, relative_noise=0.05, seed=seed)
    pet = jr.Channel(projector, jr.Poisson(counts), nonnegative=True)
    mri = jr.Channel(fourier, jr.Gaussian(kspace), nonnegative=True)
    return jr.Case([pet, mri], [phantom.pet, phantom.mri], data_ranges=(10.0, 1.0), region=phantom.roi)


loader = DataLoader([simulate(seed) for seed in range(4)], 2, shuffle=True, collate_fn=jr.Case.stack)
unseen = simulate(4).to(options.device)

model = jr.CoupledBregman(
    alpha=(0.4, 4.0),
    own_weight=0.5,
    iterations=10,
    knots=3,
    network=jr.MapNetwork(channels=2),
    solver=jr.PDHG(max_iterations=3, tolerance=None, regulariser_steps=5),
).to(options.device)
groups = [{"params": [*model.alpha, *model.own_weight]}, {"params": model.network.parameters(), "lr": 0.005}]
optimiser = torch.optim.Adam(groups, lr=0.2, betas=(0.6, 0.9))

for epoch in range(options.epochs):
    for batch in loader:
        case = batch.to(options.device)
        loss = -case.ssim(model(case).images).sum(-1).mean()
        optimiser.zero_grad()
        loss.backward()
        optimiser.step()
    with torch.no_grad():
        print(f"Epoch {epoch + 1}, unseen joint SSIM: {unseen.ssim(model(unseen).images).sum():.4f}")

if options.save:
    torch.save(model.state_dict(), options.save)
