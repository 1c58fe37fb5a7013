"""Small scans that several tests of the methods share."""

import functools

import torch

import jointrecon_torch as jr
from tests.solvers.problems import steps

QUICK = {"solver": steps(2, 3)}


@functools.cache
def head(seed=0, size=40):
    return jr.simulation.lifelike_phantom((size, size), 224 / size, seed, lesions=False)


def scan(seed=0, size=40, dtype=torch.float32):
    """PET and MRI."""
    scanner = jr.ParallelScanner(size, size + 1, 224 / size)
    channels = jr.simulation.lifelike_scan(head(seed, size), seed, scanner=scanner, trues=3e5, fwhm=7.0, true_fwhm=7.0)
    return [channel.to(dtype) for channel in channels]


def case(seed=0):
    own = head(seed)
    return jr.Case(scan(seed), [own.pet, own.mri], (10.0, 1.0), own.roi)


def slope(function, step=1e-4):
    """The central difference at 0 of a function of one number."""
    with torch.no_grad():
        return float(function(step) - function(-step)) / (2 * step)
