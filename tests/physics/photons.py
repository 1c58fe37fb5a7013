"""Follows photons through a cylinder of water, with none of the package's physics."""

import functools

import numpy as np
import torch

import jointrecon_torch as jr
from jointrecon_torch.data.grids import Grid

SCANNER = jr.CylindricalScanner(250, 96, 61, 12, 20.0)
WINDOW, RESOLUTION, TOF_FWHM = (425.0, 650.0), 0.12, 60.0
CENTRE, RADIUS, HALF_LENGTH, MU = np.array([0, 15.0, -10.0]), 85.0, 80.0, 0.0096
GRID = Grid.of((24, 30, 30), [8.0], np.c_[np.r_[8.0 * np.eye(3), [[0, 0, 0]]], [-92, -116, -116, 1]])
DECAYS = 2_000_000


def inside(points):
    return (np.hypot(*(points - CENTRE)[..., 1:].T).T < RADIUS) & (abs(points[..., 0]) < HALF_LENGTH)


def active(points):
    """Only the part with columns above −30 mm, so that the scatter is lopsided."""
    return inside(points) & (points[..., 2] > -30)


def image_of(function):
    fine = np.moveaxis(np.indices([4 * n for n in GRID.shape]), 0, -1) * 2.0 + GRID.affine[:3, 3] - 3
    return torch.nn.functional.avg_pool3d(torch.from_numpy(function(fine)).float()[None], 4)[0]


def unit(vectors):
    return vectors / np.linalg.norm(vectors, axis=1, keepdims=True)


def density(energy, cosine):
    kept = 1 / (1 + energy / 511 * (1 - cosine))
    return kept**2 * (kept + 1 / kept - 1 + cosine**2) / 2


def followed(random, places, ways):
    """Each photon's ring and position, its path's length, its scatters, and whether it is counted."""
    places, ways, count = places.copy(), ways.copy(), len(places)
    energy, length, scatters, going = np.full(count, 511.0), np.zeros(count), np.zeros(count, int), np.arange(count)
    levels = np.linspace(100, 511, 50)
    totals = density(levels[:, None], np.linspace(-1, 1, 400)).mean(1)
    while len(going):
        steps = random.exponential(size=len(going)) / (MU * np.interp(energy[going], levels, totals / totals[-1]))
        hit = inside(ahead := places[going] + steps[:, None] * ways[going])
        going = going[hit]
        places[going], length[going], scatters[going] = ahead[hit], length[going] + steps[hit], scatters[going] + 1
        cosine, open_ = np.empty(len(going)), np.arange(len(going))
        while len(open_):
            cosine[open_] = random.uniform(-1, 1, len(open_))
            open_ = open_[random.random(len(open_)) > density(energy[going[open_]], cosine[open_])]
        aside = unit(np.cross(ways[going], random.normal(size=(len(going), 3))))
        ways[going] = cosine[:, None] * ways[going] + np.sqrt(1 - cosine**2)[:, None] * aside
        energy[going] /= 1 + energy[going] / 511 * (1 - cosine)
        going = going[energy[going] > 330]
    flat, outward = (ways[:, 1:] ** 2).sum(1), (places * ways)[:, 1:].sum(1)
    last = (np.sqrt(outward**2 + flat * (SCANNER.radius**2 - (places[:, 1:] ** 2).sum(1))) - outward) / flat
    height, row, column = (places + last[:, None] * ways).T
    ring = np.floor(height / SCANNER.ring_spacing + SCANNER.rings / 2).astype(int)
    position = np.rint(np.arctan2(column, -row) / (2 * np.pi) * SCANNER.detectors).astype(int) % SCANNER.detectors
    seen = energy + RESOLUTION * np.sqrt(511 * energy) / 2.355 * random.normal(size=count)
    counted = (ring >= 0) & (ring < SCANNER.rings) & (WINDOW[0] < seen) & (seen < WINDOW[1])
    return ring, position, length + last, scatters, counted


@functools.cache
def events():
    """For each coincidence its plane, view and bin, its offset in mm towards ring B, and whether it has scattered."""
    random = np.random.default_rng(0)
    places = random.uniform(-1, 1, (2 * DECAYS, 3)) * [HALF_LENGTH, RADIUS, RADIUS] + CENTRE
    places = places[active(places)][:DECAYS]
    ways = unit(random.normal(size=places.shape))
    first = np.array(followed(random, places, ways))
    second = np.array(followed(random, *(part[first[4] > 0] for part in (places, -ways))))
    first, second = first[:, first[4] > 0][:, second[4] > 0], second[:, second[4] > 0]
    view, t = np.indices((SCANNER.views, SCANNER.bins)).reshape(2, -1) - [[0], [SCANNER.bins // 2]]
    within, planes = np.full((SCANNER.detectors,) * 2, -1), np.full((SCANNER.rings,) * 2, -1)
    within[(view + t // 2) % SCANNER.detectors, (view - (t + 1) // 2 + SCANNER.views) % SCANNER.detectors] = range(
        len(t)
    )
    planes[tuple(SCANNER.ring_pairs().T[1:])] = SCANNER.ring_pairs()[:, 0]
    swap = within[first[1].astype(int), second[1].astype(int)] < 0
    a, b = np.where(swap, second, first), np.where(swap, first, second)
    index, plane = within[a[1].astype(int), b[1].astype(int)], planes[a[0].astype(int), b[0].astype(int)]
    offset = (a[2] - b[2]) / 2 + TOF_FWHM / 2.355 * random.normal(size=len(index))
    return tuple(part[index >= 0] for part in (plane, *np.divmod(index, SCANNER.bins), offset, a[3] + b[3] > 0))


def histogram(chosen=slice(None)):
    counts = np.zeros(SCANNER.data_shape, "f4")
    np.add.at(counts, tuple(index[chosen] for index in events()[:3]), 1)
    return torch.from_numpy(counts)


def efficiencies():
    """The counts for a line integral of 1 decay per mm³: the detectors' solid angles."""
    start, end = SCANNER.endpoints(*np.indices(SCANNER.data_shape))
    level = ((end - start)[..., 1:] ** 2).sum(-1) / ((end - start) ** 2).sum(-1)
    area = 2 * np.pi * SCANNER.radius / SCANNER.detectors * SCANNER.ring_spacing
    return torch.from_numpy(area**2 * level**2 / (8 * np.pi * SCANNER.radius**2)).float()
