from dataclasses import replace

import numpy as np
import pytest

from jointrecon_torch import CylindricalScanner, io


def singles_of(scanner, rng):
    """Smooth trends, weak rims of the blocks, one dead block, and 5 % between crystals."""
    ring, position = np.indices((scanner.rings, scanner.detectors))
    singles = (1 + 0.3 * ring / scanner.rings) * (1 + 0.15 * np.sin(2 * np.pi * position / scanner.detectors))
    singles *= np.where(np.isin(position % 9, (1, 8)), 0.85, 1) * (position % 9 > 0) * rng.normal(1, 0.05, ring.shape)
    singles[:8, 18:27] = 0
    return singles


def drawn(scanner, singles, count, rng):
    """Delayed events, by rejection: their bins, their crystals, and the true product of singles."""
    plane, view, bin = rng.integers(0, scanner.data_shape, (count, 3)).T
    t, (_, a, b) = bin - scanner.bins // 2, scanner.ring_pairs()[plane].T
    ends = (a, (view + t // 2) % scanner.detectors), (b, (view + -t // 2 + scanner.views) % scanner.detectors)
    rate = singles[ends[0]] * singles[ends[1]]
    kept = rng.random(count) * singles.max() ** 2 < rate
    fan_sums = np.zeros(singles.shape)
    for ring, position in ends:
        np.add.at(fan_sums, (ring[kept], position[kept]), 1)
    total = kept.sum()
    return io.Bins(plane, view, bin), kept, fan_sums, rate * total / (rate.mean() * np.prod(scanner.data_shape))


def error(found, truth):
    return np.linalg.norm(found - truth) / np.linalg.norm(truth)


def test_few_delayeds_on_an_mmr():
    """2.4 events for each crystal, with which plain fan sums are 86 % off."""
    scanner, rng = CylindricalScanner.mmr(1, gaps=True), np.random.default_rng(0)
    bins, kept, fan_sums, truth = drawn(scanner, singles_of(scanner, rng), 105_000, rng)
    assert 30_000 < kept.sum() < 40_000
    found = io.Randoms.from_fan_sums(scanner, fan_sums).at(bins)
    assert error(found, truth) < 0.13
    assert found[truth > 0].min() > 0


def test_many_delayeds_give_each_crystal():
    scanner = CylindricalScanner(100, 72, 41, 16, 4, max_ring_difference=10, gap_period=9)
    rng = np.random.default_rng(0)
    bins, kept, fan_sums, truth = drawn(scanner, singles_of(scanner, rng), 2_000_000, rng)
    randoms = io.Randoms.from_fan_sums(scanner, fan_sums)
    assert error(randoms.at(bins), truth) < 0.04
    lines = randoms.sinogram(1)
    assert lines.sum() == pytest.approx(kept.sum(), rel=1e-5)
    assert np.allclose(lines[bins], randoms.at(bins), rtol=1e-5)

    counts = np.zeros(scanner.data_shape)
    np.add.at(counts, tuple(index[kept] for index in bins), 1)
    assert error(io.Randoms.from_sinogram(scanner, counts).singles, randoms.singles) < 1e-5
    merged = io.Sinogram(counts, np.zeros(1), False, scanner=scanner).at_span(3)
    fit = io.Randoms.from_sinogram(merged.scanner, merged.array).sinogram(3)
    assert error(fit, randoms.sinogram(3)) < 0.06
    assert fit.sum() == pytest.approx(kept.sum(), rel=1e-5)
    assert randoms.sinogram(replace(scanner, mashing=4)).sum() == pytest.approx(kept.sum(), rel=1e-5)
    assert not io.Randoms.from_sinogram(scanner, 0 * counts).singles.any()
