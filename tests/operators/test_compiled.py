"""The operators' C++ gives the bits of their sparse matrices, on any number of threads."""

import pytest
import torch

import jointrecon_torch as jr
from jointrecon_torch.operators.sparse import SparseMatrix


@pytest.fixture(params=[1, 3])
def compare(request, monkeypatch):
    def compare(compute):
        before = torch.get_num_threads()
        torch.set_num_threads(request.param)
        try:
            with monkeypatch.context() as patch:
                patch.setattr(SparseMatrix, "forward", lambda *_: pytest.fail("The matrix was read."))
                compiled = compute()
            monkeypatch.setenv("TORCH_COMPILE_DISABLE", "1")
            torch.testing.assert_close(compiled, compute(), rtol=0, atol=0)
        finally:
            torch.set_num_threads(before)

    return compare


@pytest.mark.parametrize(
    ("scanner", "shape", "voxel_size"),
    [
        (jr.RingScanner.mmr(), (70, 70), 3.0),
        (jr.RingScanner.mmr(), (2, 45, 61), (1.0, 2.0, 1.5)),
        (jr.RingScanner(30.0, 24, 13), (11, 40, 40), 2.5),  # The grid reaches beyond the ring.
        (jr.ParallelScanner(36, 11, 2.0), (9, 9), 2.0),  # Lines through the pixels' centres, and just past the edges.
        (jr.ParallelScanner(36, 3, 200.0), (2, 3), 2.0),
    ],
)
def test_rays(compare, scanner, shape, voxel_size):
    projector = jr.PETProjector(scanner, shape, voxel_size)
    image, sinogram = torch.randn(shape), torch.randn(projector.data_shape)
    compare(lambda: (projector(image), projector.H(sinogram)))


@pytest.mark.parametrize(
    ("shape", "samples", "on_grid"), [((17,), 50, 0), ((9, 12), 30000, 0), ((6, 7, 8), 500, 0), ((8, 7, 9), 500, 1)]
)
@pytest.mark.parametrize("coils", [1, 3])
def test_windows(compare, shape, samples, on_grid, coils):
    points = (torch.rand(samples, len(shape)) - 0.5) * torch.tensor(shape)
    points[:, :on_grid] = points[:, :on_grid].floor()
    sensitivities, image = torch.randn(coils, *shape, dtype=torch.complex64), torch.randn(shape)
    kspace = torch.randn(coils, samples, dtype=torch.complex64)

    def compute():
        operator = jr.NonCartesianMRI(points, shape, "cycles_per_fov", sensitivities)
        return operator(image), operator.H(kspace), operator.sample_weights()

    compare(compute)
