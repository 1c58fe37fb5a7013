"""Pickles channels and a result whole, as `torch.save` does."""

import torch

import jointrecon_torch as jr

if __name__ == "__main__":
    shape, truth = (8, 8), 1 + torch.ones(8, 8).triu()
    operators = [
        jr.PETProjector(jr.RingScanner(20.0, 24, 11), shape, 2.0, fwhm=2.0),
        jr.CartesianMRI(torch.ones(shape, dtype=torch.bool)) @ jr.GaussianBlur(shape, 1.0),
    ]
    channels = [
        jr.Channel(operators[0], jr.Poisson(operators[0](truth).round()), nonnegative=True),
        jr.Channel(operators[1], jr.Gaussian(operators[1](truth))),
    ]
    options = {"guard": jr.Guard(start=1), "polish": jr.Polish(2.0, 1), "solver": jr.PDHG(3, fused=False)}
    torch.save((channels, jr.coupled_bregman(channels, 1.0, 0.5, 3, **options)), "objects.pt")
