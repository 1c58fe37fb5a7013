import numpy as np
import pytest
import torch

from jointrecon_torch.operators.mri.cartesian import CartesianMRI
from tests.operators.checks import check_operator

# The grid, and the part of it along which the mask varies.
GRIDS = [
    ((9,), (9,)),
    ((7, 10), (7, 10)),
    ((8, 5), (8, 1)),
    ((6, 7), (1, 7)),
    ((5, 6), (1, 1)),
    ((5, 4, 7), (5, 4, 1)),
]


def make(shape, varying, coils):
    mask = torch.rand(varying) < 0.5
    mask.view(-1)[0] = True
    maps = torch.randn(coils, *shape, dtype=torch.complex128) if coils else None
    return CartesianMRI(mask.expand(shape), maps)


@pytest.mark.parametrize("coils", [0, 3])
@pytest.mark.parametrize(("shape", "varying"), GRIDS)
@pytest.mark.parametrize("dtype", [torch.float64, torch.complex128])
def test_equals_numpy_and_has_its_adjoint_and_gram(shape, varying, coils, dtype):
    operator, x = make(shape, varying, coils), torch.randn(shape, dtype=dtype)
    axes = tuple(range(-len(shape), 0))
    seen = (x * operator.coils if coils else x).numpy()
    kspace = np.fft.fftshift(np.fft.fftn(np.fft.ifftshift(seen, axes), axes=axes, norm="ortho"), axes)
    np.testing.assert_allclose(operator(x), kspace * operator.sampled().numpy(), atol=1e-12)
    gram = operator.H(operator(x))
    torch.testing.assert_close(operator.gram(x), gram if x.is_complex() else gram.real)
    check_operator(operator, dtype)


def test_norm_bound_holds_and_is_reached_by_full_sampling():
    for varying, slack in (((5, 6), 2.0), ((1, 1), 1 + 1e-9)):
        operator = make((5, 6), varying, 3)
        norm = torch.linalg.matrix_norm(operator(torch.eye(30).double().view(30, 5, 6)).flatten(1), 2)
        assert norm - 1e-9 <= operator.norm_bound() <= slack * norm


def test_precision(device):
    operator = CartesianMRI(np.eye(4)).to(device)
    for dtype in (torch.float32, torch.float64):
        x = torch.ones(4, 4, dtype=dtype, device=device)
        assert (operator(x).dtype, operator.gram(x).dtype) == (dtype.to_complex(), dtype)
    operator = make((4, 5), (4, 5), 2)
    coils = operator.coils.to(device, torch.complex64)
    assert torch.equal(operator.to(device, torch.float32).coils, coils)


@pytest.mark.parametrize(
    ("mask", "coils", "message"),
    [
        (torch.full((4, 4), 1.5), None, "only 0 and 1"),
        (torch.zeros(4, 4), None, "empty"),
        (torch.ones(4, 5), torch.ones(4, 5, 2), r"\(number of coils, 4, 5\), not \(4, 5, 2\)"),
        (torch.ones(3, 4, 4), torch.ones(2, 4, 4), "ndim"),
        (torch.ones(4), torch.full((2, 4), torch.nan), "NaN"),
    ],
)
def test_refuses_bad_input(mask, coils, message):
    with pytest.raises(ValueError, match=message):
        CartesianMRI(mask, coils)
