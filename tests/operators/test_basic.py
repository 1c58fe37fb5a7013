import copy

import numpy as np
import pytest
import torch
from scipy import ndimage, sparse

import jointrecon_torch as jr
from jointrecon_torch.operators.sparse import SparseMatrix
from tests.operators.checks import check_operator
from tests.solvers.problems import difference_matrices

SHAPES = [(9,), (5, 8), (1, 4), (3, 5, 4)]


@pytest.mark.parametrize("shape", SHAPES)
@pytest.mark.parametrize("dtype", [torch.float64, torch.complex128])
def test_adjoints_and_derivatives(shape, dtype):
    blur, gradient = jr.GaussianBlur(shape, 3.0, 1.5), jr.Gradient(shape, range(1, len(shape) + 1))
    for operator in (jr.Identity(shape), blur, gradient, gradient @ blur, blur @ gradient):
        check_operator(operator, dtype)


@pytest.mark.parametrize("shape", SHAPES)
def test_gradient_is_forward_differences(shape):
    x, sizes = np.random.default_rng(0).normal(size=shape), [3.0, 1.5, 2.0][: len(shape)]
    expected = [(matrix @ x.ravel()).reshape(shape) for matrix in difference_matrices(shape, sizes)]
    np.testing.assert_allclose(jr.Gradient(shape, sizes)(x), expected, atol=1e-14)


@pytest.mark.parametrize("shape", [*SHAPES, (40, 33)])
def test_blur_equals_scipy(shape):
    x, sizes = np.random.default_rng(0).normal(size=shape), np.array([2.0, 1.0, 0.5][: len(shape)])
    expected = ndimage.gaussian_filter(x, 4 / 2.354820045 / sizes, mode="constant")
    np.testing.assert_allclose(jr.GaussianBlur(shape, 4.0, sizes)(x), expected, atol=1e-9)


FORMS = {
    "numpy": lambda m: m,
    "torch": torch.from_numpy,
    "scipy": sparse.csc_matrix,
    "torch sparse": lambda m: torch.from_numpy(m).to_sparse(),
}


@pytest.mark.filterwarnings("ignore:Complex modules")
@pytest.mark.parametrize("form", FORMS)
@pytest.mark.parametrize("phase", [1, 1 + 2j])
def test_matrix(form, phase):
    rng = np.random.default_rng(0)
    matrix, x = phase * rng.normal(size=(7, 15)) * (rng.uniform(size=(7, 15)) < 0.5), rng.normal(size=(3, 5))
    operator = jr.MatrixOperator(FORMS[form](matrix), (3, 5))
    np.testing.assert_allclose(operator(x), matrix @ x.ravel(), atol=1e-14)
    check_operator(operator, torch.float64 if phase == 1 else torch.complex128)
    for single in (torch.float32, torch.complex64):
        batch = torch.from_numpy(x).float().expand(20, 3, 5)
        np.testing.assert_allclose(copy.deepcopy(operator).to(single)(batch)[-1], matrix @ x.ravel(), atol=1e-5)


def test_real_image_through_a_complex_operator_has_a_real_gradient():
    operator = jr.MatrixOperator(torch.randn(4, 6, dtype=torch.complex128), (6,))
    assert torch.autograd.gradcheck(operator, torch.randn(6, dtype=torch.float64, requires_grad=True))


def test_autograd_stores_nothing():
    saved = []
    with torch.autograd.graph.saved_tensors_hooks(saved.append, lambda tensor: tensor):
        jr.GaussianBlur((8, 8), 2.0)(torch.rand(8, 8, requires_grad=True))
    assert not saved


def test_user_functions_see_single_images_in_the_precision_of_the_data():
    matrix, seen = np.random.default_rng(0).normal(size=(4, 6)), set()

    def forward(x):
        seen.add((x.dtype, x.shape))
        result = matrix @ x.numpy().ravel()
        x.zero_()
        return result

    operator = jr.LinearOperator.from_functions(forward, lambda y: (y.numpy() @ matrix).reshape(2, 3), (2, 3))
    assert operator.H(torch.ones(5, 4, dtype=torch.float64)).shape == (5, 2, 3)
    check_operator(operator)
    assert seen == {(torch.float64, (2, 3))}


def test_user_functions_compose_before_their_first_call():
    def user():
        return jr.LinearOperator.from_functions(lambda x: x[:3], lambda y: torch.cat([y, 0 * y[:1]]), (4,))

    for operator in (user().H @ jr.Identity((3,)), jr.Identity((3,)) @ user(), user() @ jr.Identity((4,))):
        check_operator(operator)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: jr.Identity((4, 5))(torch.ones(5, 4)), r"\(4, 5\).*\(5, 4\)"),
        (lambda: jr.Gradient((4, 5)).H(torch.ones(4, 5)), r"\(2, 4, 5\).*\(4, 5\)"),
        (lambda: jr.Identity((4, 5)) @ jr.Identity((5, 4)), r"\(5, 4\).*\(4, 5\)"),
        (lambda: jr.Identity((4,)) @ torch.ones(4), "call it"),
        (lambda: jr.MatrixOperator(np.eye(4), (5,)), r"\(rows, 5\)"),
        (lambda: jr.MatrixOperator(torch.eye(2).to_sparse().requires_grad_(), (2,)), "Detach"),
        (lambda: jr.GaussianBlur((4, 4), -1), "fwhm"),
        (lambda: jr.Gradient((2, 2, 2, 2)), "one to three"),
    ],
)
def test_errors_name_the_cause(call, message):
    with pytest.raises((ValueError, TypeError), match=message):
        call()


@pytest.mark.parametrize("width", [1, 2, 3, 4, 24])
@pytest.mark.parametrize("in_order", [False, True])
def test_a_sparse_product_is_the_dense_one(width, in_order):
    dense, columns = torch.randn(43, 50) * (torch.rand(43, 50) < torch.rand(43, 1) - 0.1), torch.randn(50, width)
    matrix = SparseMatrix(sparse.csr_array(dense.numpy()), in_order)
    product = matrix(columns)
    back = matrix.transposed()(product)
    torch.testing.assert_close((product, back), (dense @ columns, dense.T @ product), rtol=1e-4, atol=1e-4)
