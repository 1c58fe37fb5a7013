"""Decay, dead time and the calibration, against their formulas written out."""

from dataclasses import replace

import numpy as np
import pytest
import torch
from scipy.integrate import quad

import jointrecon_torch as jr
from jointrecon_torch.data.acquisition import isotope_of
from jointrecon_torch.data.grids import Grid
from jointrecon_torch.physics import pet
from tests.io.test_siemens import BINS, MOST, RINGS, crystals, span_3

SCANNER = replace(jr.CylindricalScanner.mmr(span=3, gaps=True), bins=BINS, max_ring_difference=MOST)
SMALL = jr.CylindricalScanner(100, 24, 11, 4, 10.0)
DEAD_TIMES = torch.tensor([[-1.1e-6], [2e-7]]).double() * torch.linspace(0.8, 1.2, 64)


def blank(scanner=SMALL):
    return pet.Scan.of(scanner, torch.zeros(scanner.data_shape, dtype=torch.float64))


@pytest.mark.parametrize(("start", "duration", "half_life"), [(0, 3600, 6586.2), (900, 60, 122.5), (0, 1e-3, 2.3e7)])
def test_decay_is_the_integral_over_the_window(start, duration, half_life):
    scan = pet.with_decay(blank(), start=start, duration=duration, half_life=half_life, branching=0.9)
    integral = quad(lambda t: 2 ** (-t / half_life), start, start + duration)[0]
    assert scan.factors.max() == pytest.approx(0.9 * integral, rel=1e-9)
    assert scan.applied["decay"] == pytest.approx(duration / integral)


def test_dead_time_bucket_by_bucket():
    singles = 1e5 + 3e5 * torch.rand(8, 28, dtype=torch.float64)
    found = pet.with_dead_time(blank(SCANNER), singles=singles, dead_times=DEAD_TIMES).factors
    pairs = np.ones((len(RINGS), 252, BINS))
    for ring, position in zip(RINGS.T[..., None, None], crystals(*np.indices((252, BINS))), strict=True):
        rate = singles.flatten().numpy()[(position - 1) % 504 // 18 + 28 * (ring // 8)]
        paralysing, other = DEAD_TIMES.numpy()[:, ring]
        pairs *= np.exp(0.5 * rate * paralysing / (1 + 0.5 * rate * other)) / (1 + 0.5 * rate * other)
    np.testing.assert_allclose(found, span_3(pairs) / span_3(pairs > 0) * SCANNER.detected(), rtol=1e-9)


def test_gradients_reach_every_number_through_the_channel():
    def counts(half_life, calibration, rate, mu):
        scan = pet.with_decay(blank(), start=100.0, duration=50.0, half_life=half_life)
        scan = pet.with_calibration(scan, calibration=calibration)
        scan = pet.with_dead_time(scan, singles=rate * 1e5 * torch.ones(2, 3).double(), dead_times=DEAD_TIMES[:, :4])
        grid = Grid.of((4, 6, 6), [10.0], np.c_[10 * np.eye(4)[:, :3], [-15, -25, -25, 1]])
        scan = pet.with_attenuation(scan, attenuation=pet.Attenuation(mu / 100 * torch.ones(grid.shape).double(), grid))
        return scan.channel(grid).operator(torch.ones(grid.shape).double()).sum()

    numbers = [torch.tensor(value, dtype=torch.float64, requires_grad=True) for value in (120.0, 3.0, 2.0, 1.0)]
    assert torch.autograd.gradcheck(counts, numbers, rtol=1e-3)


def test_numbers_that_cannot_be_meant():
    with pytest.raises(ValueError, match="both in seconds"):
        pet.with_decay(blank(), start=3600, duration=60, half_life=1.83)
    with pytest.raises(ValueError, match="branching"):
        pet.with_decay(blank(), start=0, duration=60, half_life=100, branching=97)
    with pytest.raises(ValueError, match="this scanner's"):
        pet.with_dead_time(blank(SCANNER), singles=torch.full((8, 28), 1e7), dead_times=DEAD_TIMES)


def test_the_spellings_of_an_isotope():
    assert {isotope_of(name) for name in ("F-18", "18F", "^18^Fluorine", "f18", "Fluorine 18")} == {"F18"}
    assert isotope_of("F-19") is None and isotope_of("") is None
