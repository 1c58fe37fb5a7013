"""Each method reaches the minimiser of its objective, written out here with dense matrices."""

import itertools

import cvxpy as cp
import numpy as np
import pytest
import torch

import jointrecon_torch as jr
from jointrecon_torch import baselines

SOLVER = jr.PDHG(50, 1e-5, 3, check_every=50)


def differences(shape, voxel_size=None):
    """One matrix for each axis."""
    sizes = np.array(voxel_size or [1.0] * len(shape))
    basis = np.eye(np.prod(shape)).reshape(*shape, -1)
    steps = [np.diff(basis, axis=a, append=basis.take([-1], axis=a)) for a in range(len(shape))]
    return [step.reshape(basis.shape[-1], -1) * sizes.min() / size for step, size in zip(steps, sizes, strict=True)]


def problem(shape, count=2):
    """A Poisson channel and then Gaussian ones, with their CVXPY variables and data terms."""
    rng, size = np.random.default_rng(0), int(np.prod(shape))
    blocks = (np.indices(shape).sum(0) > sum(shape) / 2 - 1).ravel()
    channels, images, terms = [], [], []
    for index in range(count):
        image = cp.Variable(size, nonneg=index == 0)
        matrix = np.eye(size) + 0.3 * rng.random((size, size)) * (rng.random((size, size)) < 0.2)
        if index == 0:
            data = rng.poisson(matrix @ (8.0 * blocks) + 0.5).astype(float)
            fidelity, term = jr.Poisson(data, 0.5), cp.sum(cp.kl_div(data, matrix @ image + 0.5))
        else:
            data = matrix @ (0.5 - blocks) + 0.2 * rng.standard_normal(size)
            fidelity, term = jr.Gaussian(data), cp.sum_squares(matrix @ image - data) / 2
        channels.append(jr.Channel(jr.MatrixOperator(matrix, shape), fidelity, nonnegative=index == 0))
        images.append(image)
        terms.append(term)
    return channels, images, terms


def lengths(rows):
    return cp.sum(cp.norm(cp.vstack(rows), axis=0))


def assert_minimises(result, objective, images):
    cp.Problem(cp.Minimize(objective)).solve(solver=cp.CLARABEL)
    for found, image in zip(result.images, images, strict=True):
        assert np.linalg.norm(found.numpy().ravel() - image.value) < 1e-3 * np.linalg.norm(image.value)


@pytest.mark.parametrize(("shape", "voxels"), [((12,), None), ((5, 4), None), ((2, 3, 3), (2.0, 1.0, 1.0))])
def test_tv(shape, voxels):
    channels, (u, v), (h, g) = problem(shape)
    result = baselines.tv(channels, alpha=(3, 8), solver=SOLVER, voxel_size=voxels or 1.0)
    priors = sum(lengths([d @ x for d in differences(shape, voxels)]) for x in (u, v))
    assert_minimises(result, 3 * h + 8 * g + priors, (u, v))


def test_joint_tv():
    channels, (u, v), (h, g) = problem((5, 4))
    result = baselines.joint_tv(channels, alpha=(0.5, 8), rescale=(0.1, 1), solver=SOLVER)
    prior = lengths([d @ x for d in differences((5, 4)) for x in (0.1 * u, v)])
    assert_minimises(result, 0.5 * h + 8 * g + prior, (u, v))


@pytest.mark.parametrize(("shape", "count"), [((4, 3), 2), ((4, 3), 3), ((2, 2, 3), 2), ((2, 2, 3), 3)])
def test_nuclear_tv(shape, count):
    channels, images, terms = problem(shape, count)
    alpha, rescale = (0.5, 8, 5)[:count], (0.1, 1, 2)[:count]
    result = baselines.nuclear_tv(channels, alpha=alpha, rescale=rescale, solver=SOLVER)
    prior = sum(
        cp.normNuc(cp.bmat([[c * d[i] @ x for d in differences(shape)] for c, x in zip(rescale, images, strict=True)]))
        for i in range(np.prod(shape))
    )
    assert_minimises(result, sum(a * term for a, term in zip(alpha, terms, strict=True)) + prior, images)


@pytest.mark.parametrize("shape", [(5, 4), (2, 3, 3)])
def test_directional_tv(shape):
    channels, (u,), (h,) = problem(shape, 1)
    guide = np.random.default_rng(1).random(shape)
    result = baselines.directional_tv(channels, alpha=2, priors=[guide], edge=0.3, gamma=0.9, solver=SOLVER)
    slope = np.array([d @ guide.ravel() for d in differences(shape)])
    squares = (slope**2).sum(0)
    normals = slope / np.sqrt(squares + 0.3**2 * squares.max())
    along = sum(cp.multiply(n, d @ u) for n, d in zip(normals, differences(shape), strict=True))
    prior = lengths([d @ u - 0.9 * cp.multiply(n, along) for n, d in zip(normals, differences(shape), strict=True)])
    assert_minimises(result, 2 * h + prior, (u,))


@pytest.mark.parametrize("penalty", ["quadratic", "absolute"])
@pytest.mark.parametrize(("shape", "radius"), [((9,), 2), ((5, 4), 2), ((2, 3, 3), 1)])
def test_bowsher(shape, radius, penalty):
    channels, (u,), (h,) = problem(shape, 1)
    guide = np.random.default_rng(1).random(shape)
    result = baselines.bowsher(channels, alpha=4, priors=[guide], neighbours=3, penalty=penalty, solver=SOLVER)
    pixels, pairs = list(itertools.product(*map(range, shape))), []
    for i, pixel in enumerate(pixels):
        near = [j for j, other in enumerate(pixels) if 0 < np.abs(np.subtract(pixel, other)).max() <= radius]
        pairs += [(i, j) for j in sorted(near, key=lambda j: abs(guide[pixels[j]] - guide[pixel]))[:3]]
    first, second = np.transpose(pairs)
    steps = u[first] - u[second]
    prior = cp.sum_squares(steps) / 4 if penalty == "quadratic" else cp.norm1(steps) / 2
    assert_minimises(result, 4 * h + prior, (u,))


@pytest.mark.parametrize("method", ["qpls", "lpls"])
def test_level_sets_end_at_a_stationary_point(method):
    channels, _, _ = problem((5, 4))
    alpha, beta = (0.1, 2.0), 0.1
    result = baselines.METHODS[method](channels, alpha=alpha, rescale=(0.1, 1), smoothing=beta, solver=SOLVER)
    u, v = (image.clone().requires_grad_() for image in result.images)
    a, b = (torch.tensor(np.array(differences((5, 4)))) @ x.ravel() for x in (0.1 * u, v))
    product, pairing = ((a * a).sum(0) + beta**2) * ((b * b).sum(0) + beta**2), (a * b).sum(0) ** 2 + beta**4
    prior = product.sqrt() - pairing.sqrt() if method == "lpls" else (1 + product - pairing).sqrt()
    (
        sum(w * c.fidelity(c.operator(x)) for w, c, x in zip(alpha, channels, (u, v), strict=True)) + prior.sum()
    ).backward()
    assert v.grad.abs().max() < 1e-4
    assert torch.minimum(u, u.grad).abs().max() < 1e-4
