import cvxpy as cp
import numpy as np
import pytest
import torch

import jointrecon_torch as jr


def test_bregman_distance_in_closed_form():
    up, q = torch.tensor([0.0, 0, 3, 3]), torch.tensor([[0.5, 1, 0, 0]])
    assert jr.bregman_distance(torch.stack([up, -up, up.roll(1) * up / 3]), q).tolist() == [0, 6, 3]


def test_a_flat_image_has_the_gradient_zero():
    image = torch.ones(4, 5, requires_grad=True)
    jr.bregman_distance(image, torch.zeros(2, 4, 5)).backward()
    assert not image.grad.any()


@pytest.mark.parametrize("ndim", [1, 2, 3])
def test_theorem_3_against_a_numerical_minimisation(ndim):
    rng = np.random.default_rng(ndim)
    eta, q = rng.normal(size=(2, ndim, 60))
    q *= np.linspace(0, 0.99, 60) / np.linalg.norm(q, axis=0)
    eta[:, 5] = 0
    z = cp.Variable(eta.shape)
    terms = cp.norm(eta - z, axis=0) + cp.norm(z, axis=0) - cp.sum(cp.multiply(q, eta - 2 * z), axis=0)
    cp.Problem(cp.Minimize(cp.sum(terms))).solve(solver=cp.CLARABEL)
    np.testing.assert_allclose(jr.infimal_convolution_integrand(eta, q), terms.value, atol=1e-6)


def test_any_edge_is_free_where_the_other_image_has_one():
    eta, q = torch.randn(2, 9, requires_grad=True), torch.tensor([[1.0], [0.0]])
    values = jr.infimal_convolution_integrand(eta, q)
    assert not values.any()
    assert torch.autograd.grad(values.sum(), eta)[0].isfinite().all()
