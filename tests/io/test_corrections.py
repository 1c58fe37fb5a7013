"""A scan's corrections, on a sinogram and on the list of the same counts."""

import functools

import numpy as np
import torch

import jointrecon_torch as jr
from jointrecon_torch import io
from jointrecon_torch.data.grids import Grid
from jointrecon_torch.physics.pet import corrections
from jointrecon_torch.physics.pet.events import SinogramEvents
from jointrecon_torch.physics.pet.readout import Cylinder
from jointrecon_torch.physics.pet.scan import Scan

SCANNER = jr.CylindricalScanner(60.0, 24, 9, 3, 6.0, gap_period=6)


def random(*shape):
    return 0.5 + torch.rand(shape, generator=torch.Generator().manual_seed(sum(shape)))


def steps():
    planes, views, bins = shape = SCANNER.data_shape
    parts = (random(*size).numpy() for size in ((5, bins), (views, bins), (3, 24), (planes,)))
    return [
        functools.partial(corrections.with_factors, factors=random(*shape)),
        functools.partial(corrections.with_normalisation, normalisation=io.Normalisation(SCANNER, *parts)),
        functools.partial(corrections.with_randoms, randoms=io.Randoms(SCANNER, random(3, 24).numpy())),
        functools.partial(corrections.with_scatter, scatter=random(planes, 1, 1)),
    ]


def scans():
    """One count in each bin that detects."""
    counts = torch.from_numpy(SCANNER.detected()).float().expand(SCANNER.data_shape)
    bins = io.Bins(*np.array(counts.numpy().nonzero(), "i2"))
    events = SinogramEvents(io.Lines(*SCANNER.endpoints(*bins)), torch.ones(()), bins, SCANNER, SCANNER)
    return [Scan.of(Cylinder.around(SCANNER), data) for data in (counts, events)]


def test_a_list_is_corrected_as_its_sinogram_is():
    binned, listed = (functools.reduce(lambda scan, step: step(scan, None), steps(), scan) for scan in scans())
    torch.testing.assert_close(listed.counts.factors, binned.factors[binned.counts > 0])
    torch.testing.assert_close(listed.background, binned.background[binned.counts > 0])
    assert not binned.background[binned.counts == 0].any()
    grid = Grid.of((5, 8, 8), (3.0, 6.0, 6.0))
    trues, of_events = (scan.channel(grid, True).operator(random(*grid.shape)) for scan in (binned, listed))
    torch.testing.assert_close(of_events[-1], trues.sum(), rtol=1e-4, atol=0)


def test_a_correction_changes_neither_its_scan_nor_its_arguments():
    for scan in scans():
        for step in steps() + steps()[2:]:
            held = [scan.factors, scan.background, getattr(scan.counts, "factors", scan.counts)]
            held += filter(torch.is_tensor, step.keywords.values())
            before = [tensor.clone() for tensor in held]
            scan = step(scan, None)
            assert all(map(torch.equal, held, before))
