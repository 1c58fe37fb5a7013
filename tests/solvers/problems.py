"""Small problems, and the paper's subproblem written out in CVXPY."""

import cvxpy as cp
import numpy as np
import torch
from scipy import sparse

import jointrecon_torch as jr


def steps(count, regulariser_steps=1, fused=None):
    return jr.PDHG(count, tolerance=None, regulariser_steps=regulariser_steps, fused=fused)


def blocks(shape, seed):
    """A positive, piecewise constant image."""
    rng = np.random.default_rng(seed)
    coarse = rng.uniform(1, 6, [3] * len(shape))
    return torch.from_numpy(coarse[np.ix_(*(np.arange(n) * 3 // n for n in shape))])


def matrix_channel(kind, shape, seed, nonnegative=True):
    """A channel with a dense random matrix, and that matrix."""
    rng, pixels = np.random.default_rng(seed), int(np.prod(shape))
    truth = blocks(shape, seed).numpy().ravel()
    if kind == "poisson":
        matrix = rng.uniform(0, 2, (2 * pixels, pixels)) * (rng.uniform(size=(2 * pixels, pixels)) < 0.2)
        fidelity = jr.Poisson(rng.poisson(matrix @ truth + 0.5).astype(float), background=0.5)
    else:
        matrix = rng.normal(size=(pixels + 4, pixels)) / np.sqrt(pixels)
        fidelity = jr.Gaussian(matrix @ (truth - 2) + 0.3 * rng.normal(size=len(matrix)))
    return jr.Channel(jr.MatrixOperator(matrix, shape), fidelity, nonnegative), matrix


def pet_mri(size=16, dtype=torch.float64, seed=0):
    """PET and half-sampled MRI of the built-in phantom: the channels and the phantom."""
    phantom = jr.simulation.brain_phantom((max(size, 32),) * 2, seed=seed)
    truths = [
        torch.nn.functional.adaptive_avg_pool2d(image[None], size)[0].to(dtype) for image in (phantom.pet, phantom.mri)
    ]
    scanner = jr.RingScanner(radius=200.0, detectors=4 * size, bins=2 * size + 1)
    projector = jr.PETProjector(scanner, (size, size), 240 / size, fwhm=360 / size, factors=0.2).to(dtype)
    mri = jr.CartesianMRI(
        torch.rand(size, size, generator=torch.Generator().manual_seed(0))
        .lt(0.5)
        .index_fill(0, torch.tensor(size // 2), True)
    )
    generator = torch.Generator().manual_seed(seed)
    counts = torch.poisson(projector(truths[0]).clamp(min=0), generator=generator)
    kspace = mri(truths[1] + 0.02 * torch.randn(size, size, dtype=dtype, generator=generator))
    channels = [
        jr.Channel(projector, jr.Poisson(counts), nonnegative=True),
        jr.Channel(mri, jr.Gaussian(kspace), nonnegative=True),
    ]
    return channels, truths


def random_field(shape, seed, longest=0.9):
    field = np.random.default_rng(seed).normal(size=(len(shape), *shape))
    return torch.from_numpy(longest * field / np.maximum(1, np.linalg.norm(field, axis=0)))


def difference_matrices(shape, voxel_size=None):
    voxel_size = voxel_size or [1] * len(shape)
    matrices = []
    for axis, size in enumerate(shape):
        along = sparse.diags([np.r_[-np.ones(size - 1), 0], np.ones(size - 1)], [0, 1], shape=(size, size))
        before, after = (sparse.identity(int(np.prod(part))) for part in (shape[:axis], shape[axis + 1 :]))
        matrices.append(sparse.kron(sparse.kron(before, along), after) * min(voxel_size) / voxel_size[axis])
    return matrices


def minimiser(channel, matrix, alpha, weights, fields, index, scheme="infimal_convolution", voxel_size=None):
    """Channel `index`'s next image, for its row of `weights` (numbers or maps) and all channels' subgradients."""
    differences = difference_matrices(channel.shape, voxel_size)

    def distance(x, q, weight):
        slope = cp.vstack([d @ x for d in differences])
        pairing = cp.sum(cp.multiply(q.reshape(len(differences), -1).numpy(), slope), axis=0)
        return cp.sum(cp.multiply(np.ravel(weight), cp.norm(slope, 2, axis=0) - pairing))

    u, data = cp.Variable(matrix.shape[1], nonneg=channel.nonnegative), channel.data.numpy().ravel()
    if isinstance(channel.fidelity, jr.Poisson):
        objective = alpha * cp.sum(cp.kl_div(data, matrix @ u + channel.fidelity.background.numpy()))
    else:
        root = 1 if channel.fidelity.weights is None else channel.fidelity.weights.numpy().ravel() ** 0.5
        objective = alpha / 2 * cp.sum_squares(cp.multiply(root, matrix @ u - data))
    for other, (weight, q) in enumerate(zip(weights, fields, strict=True)):
        if other == index or scheme == "bregman":
            objective += distance(u, q, weight)
        else:
            z = cp.Variable(u.shape)
            objective += distance(u - z, q, weight) + distance(z, -q, weight)
    cp.Problem(cp.Minimize(objective)).solve(solver=cp.CLARABEL)
    return torch.from_numpy(u.value).reshape(channel.shape)


def relative_error(image, reference):
    return float((image - reference).norm() / reference.norm())
