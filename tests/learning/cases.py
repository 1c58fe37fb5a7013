"""Small two-channel cases that share their operators."""

import torch

import jointrecon_torch as jr

SHAPE = (14, 13)
QUICK = {"iterations": 3, "solver": jr.PDHG(max_iterations=3, tolerance=None, regulariser_steps=2)}
BLUR = jr.GaussianBlur(SHAPE, 1.5).double()


def case(seed, scale=1.0):
    generator = torch.Generator().manual_seed(seed)
    block = torch.zeros(SHAPE, dtype=torch.float64)
    block[3 + seed % 3 : 10, 2 : 8 + seed % 2] = 1
    pet, mri = 4 + 16 * block, scale * (1 - 0.7 * block)
    noise = 0.1 * scale * torch.randn(SHAPE, generator=generator, dtype=torch.float64)
    channels = [
        jr.Channel(BLUR, jr.Poisson(torch.poisson(BLUR(pet), generator)), nonnegative=True, name="pet"),
        jr.Channel(jr.Identity(SHAPE), jr.Gaussian(mri + noise), name="mri"),
    ]
    return jr.Case(channels, [pet, mri], region=torch.ones(SHAPE))


def model(own_weight=0.5, alpha=(4.0, 60.0), **keywords):
    return jr.CoupledBregman(alpha, own_weight, **QUICK | keywords).double()


def network(seed=0):
    """A network that already makes uneven maps."""
    with torch.random.fork_rng():
        torch.manual_seed(seed)
        made = jr.MapNetwork(2, width=4)
        torch.nn.init.normal_(made.last.weight, std=0.5)
    return made
