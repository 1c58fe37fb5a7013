"""The coupled Bregman iteration with infimal convolution, on SigPy's PDHG, for `against_sigpy.py`.

SigPy gets what helps this package's solver, as far as its PDHG can take it: float32, diagonal steps with a
balance for the data term and one for the regulariser, duals in the unit ball, a start from MLEM, and warm
starts of every variable. The operators are plain NumPy, which is quicker than SigPy's stacked `Linop`s.
"""

import math
import warnings
from collections.abc import Callable, Iterator
from itertools import count

import numpy as np
import torch
from scipy import sparse
from sigpy.alg import PrimalDualHybridGradient

import jointrecon_torch as jr
from jointrecon_torch.regularisers.edges import lend

Map = Callable[[np.ndarray], np.ndarray]


def gradient(image: np.ndarray, out: np.ndarray) -> np.ndarray:
    """Forward differences into `out`, `(2, rows, columns)`, whose last row and column stay 0."""
    np.subtract(image[1:], image[:-1], out=out[0, :-1])
    np.subtract(image[:, 1:], image[:, :-1], out=out[1, :, :-1])
    return out


def gradient_adjoint(field: np.ndarray) -> np.ndarray:
    image = -field[0] - field[1]
    image[1:] += field[0, :-1]
    image[:, 1:] += field[1, :, :-1]
    return image


def project(fields: np.ndarray) -> np.ndarray:
    """Onto the unit ball, in place."""
    fields /= np.sqrt(np.maximum(np.einsum("...ijk,...ijk->...jk", fields, fields), 1))[..., None, :, :]
    return fields


def project_complex(field: np.ndarray) -> np.ndarray:
    squares = np.square(field.view("f4")).sum(0)
    field *= 1 / np.sqrt(np.maximum(squares[:, ::2] + squares[:, 1::2], 1))
    return field


def sparse_products(projector: jr.PETProjector) -> tuple[Map, Map]:
    """The whole system matrix and its stored transpose, as float32 CSR with int32 indices.

    torch multiplies them, since it is about twice as quick as SciPy and uses every core.
    """
    part = projector.matrix
    offsets, columns, values = (array.numpy() for array in (part.offsets, part.columns, part.values))
    mirrors = projector.mirrored.numpy().reshape(part.size[1], -1).T
    size = part.size[0], math.prod(projector.shape)
    copies = [sparse.csr_array((values, mirror[columns], offsets), size) for mirror in mirrors]
    line, copy = np.divmod(projector.entries.numpy(), len(mirrors))
    matrix = sparse.vstack(copies, format="csr")[copy * part.size[0] + line]
    matrix.data *= np.repeat(projector.factors.numpy().ravel(), np.diff(matrix.indptr))
    matrix.sort_indices()
    with warnings.catch_warnings(action="ignore"):
        forward, back = (
            torch.sparse_csr_tensor(m.indptr.astype("i4"), m.indices.astype("i4"), m.data, m.shape)
            for m in (matrix, matrix.T.tocsr())
        )
    return (
        lambda u: (forward @ projector.blur(torch.from_numpy(u)).ravel()).numpy(),
        lambda y: projector.blur((back @ torch.from_numpy(y)).view(projector.shape)).numpy(),
    )


def projector_products(projector: jr.PETProjector) -> tuple[Map, Map]:
    """This package's projector, which uses the ring's symmetry."""
    return (
        lambda u: projector(torch.from_numpy(u)).numpy().ravel(),
        lambda y: projector.adjoint(torch.from_numpy(y).view(projector.data_shape)).numpy(),
    )


def pet_iterates(
    products: tuple[Map, Map], counts: np.ndarray, background, foreign: np.ndarray, *, alpha, weight, steps, reach, pace
) -> Iterator[np.ndarray]:
    """min α KL(A u + b) + w D(u; q) + (1 − w) [D(u − z; foreign) + D(z; −foreign)]. `foreign` changes in place.

    The primal is (u, z), and the dual is y₁ followed by three fields. Each block of rows carries its weight.
    """
    (forward, back), shape, bins = products, foreign.shape[1:], len(counts)
    rows = forward(np.ones(shape, "f4"))
    seen = rows > 1e-6 * rows.max()
    columns, counts = back(seen.astype("f4")), counts * seen
    x, rest = np.zeros((2, *shape), "f4"), 1 - weight
    x[0] = counts.sum() / columns.sum()
    for _ in range(4):
        x[0] *= back(counts / np.maximum(forward(x[0]) + background, 1e-6)) / columns

    def fields(dual: np.ndarray) -> np.ndarray:
        return dual[bins:].reshape(3, 2, *shape)

    dual, slopes, sigma = np.zeros((3, bins + 6 * x[0].size), "f4")
    force = np.zeros_like(x)

    def apply(x: np.ndarray) -> np.ndarray:
        own, along, against = fields(slopes)
        slopes[:bins] = forward(x[0])
        np.subtract(gradient(x[0], own), gradient(x[1], against), out=along)
        return slopes

    def adjoint(dual: np.ndarray) -> np.ndarray:
        own, along, against = fields(dual)
        to_u = alpha * back(dual[:bins]) + gradient_adjoint(weight * own + rest * along)
        return np.stack([to_u, gradient_adjoint(against - along)]) - force

    def dual_prox(_: np.ndarray, dual: np.ndarray) -> np.ndarray:
        y = dual[:bins]
        y += scaled_background
        y[:] = 0.5 * (1 + y - np.sqrt((y - 1) ** 2 + scaled_counts))
        project(fields(dual))
        return dual

    def primal_prox(_: np.ndarray, x: np.ndarray) -> np.ndarray:
        np.maximum(x[0], 0, out=x[0])
        return x

    # The weights of the blocks cancel from σ, and that of z from its τ.
    sigma[:bins] = pace * seen / np.where(seen, rows, 1)
    fields(sigma)[:] = np.array([0.5, 0.25, 0.5])[:, None, None, None] / reach
    tau = np.stack([1 / (alpha * pace * columns + 4 / reach), np.full(shape, reach / 8, "f4")])
    scaled_counts, scaled_background = 4 * sigma[:bins] * counts, sigma[:bins] * background
    solver = PrimalDualHybridGradient(dual_prox, primal_prox, apply, adjoint, x, dual, tau, sigma)
    while True:
        force[0] = gradient_adjoint(weight * fields(dual)[0] + rest * foreign)
        force[1] = -2 * gradient_adjoint(foreign)
        for _ in range(steps):
            solver.update()
        yield x[0]


def mri_iterates(kspace: np.ndarray, q: np.ndarray, *, beta, steps, reach) -> Iterator[np.ndarray]:
    """min β/2 |F v − f|² + D(v; q) for full k-space, whose prox is closed-form. `q` is the dual itself."""
    image = np.fft.fftshift(np.fft.ifft2(np.fft.ifftshift(kspace), norm="ortho")).astype("c8")
    v, slope, pull = image.copy(), np.zeros_like(q), np.zeros_like(image)
    solver = PrimalDualHybridGradient(
        lambda _, p: project_complex(p),
        lambda tau, v: (v + tau * pull) * (1 / (1 + tau * beta)),
        lambda v: gradient(v, slope),
        gradient_adjoint,
        v,
        q,
        reach / 4,
        0.5 / reach,
    )
    while True:
        pull[:] = beta * image + gradient_adjoint(q)
        for _ in range(steps):
            solver.update()
        yield v


def coupled_iterates(
    products: tuple[Map, Map], channels: list[jr.Channel], settings: dict
) -> Iterator[tuple[np.ndarray, np.ndarray]]:
    """PET and MRI after each Bregman iteration. PET sees the previous q, and MRI is held once it is done."""
    counts, kspace = (channel.data.numpy() for channel in channels)
    q, lent = (np.zeros((2, *kspace.shape), dtype) for dtype in ("c8", "f4"))
    background = channels[0].fidelity.background.numpy().ravel()
    pet_settings = {name: settings[name] for name in ("alpha", "weight", "steps", "reach", "pace")}
    pet = pet_iterates(products, counts.ravel().astype("f4"), background, lent, **pet_settings)
    mri = mri_iterates(kspace, q, beta=settings["beta"], steps=settings["mri_steps"], reach=settings["mri_reach"])
    for iteration in count():
        u = next(pet)
        if iteration < settings["mri_iterations"]:
            v = next(mri)
            lent[:] = lend(*map(torch.from_numpy, (q, v, u)), ndim=2).numpy()
        yield u, v
