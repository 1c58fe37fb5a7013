import numpy as np
import pytest
import torch
from scipy import optimize, special

import jointrecon_torch as jr


def test_empty_bins():
    fidelity = jr.Poisson(torch.tensor([0.0, 2.0]))
    assert fidelity(torch.tensor([3.0, 2.0])) == 3
    mean = torch.tensor([0.0, 2.0], requires_grad=True)
    assert fidelity(mean) == 0
    assert torch.autograd.grad(fidelity(mean), mean)[0].isfinite().all()


def test_poisson_is_the_kullback_leibler_divergence():
    counts, mean = np.array([0.0, 1, 7, 30]), np.array([0.5, 0, 9, 20])
    assert jr.Poisson(counts, 0.25)(torch.from_numpy(mean)) == pytest.approx(special.kl_div(counts, mean + 0.25).sum())


@pytest.mark.parametrize("make", [lambda f: jr.Poisson(f, 0.3), jr.Gaussian, lambda f: jr.Gaussian(f, 2.5)])
@pytest.mark.parametrize(
    ("datum", "dual", "step"), [(3.0, 0.2, 0.5), (0.0, -0.4, 2.0), (5.0, 4.0, 0.1), (0.0, 3.0, 1.0)]
)
def test_conjugate_prox_by_moreau(make, datum, dual, step):
    def tensor(value):
        return torch.tensor([value], dtype=torch.float64)

    fidelity = make(tensor(datum))
    lowest = -0.3 + 1e-12 if isinstance(fidelity, jr.Poisson) else -99
    point = optimize.minimize_scalar(
        lambda v: float(fidelity(tensor(v))) + step / 2 * (v - dual / step) ** 2,
        bounds=(lowest, 99),
        options={"xatol": 1e-10},
    ).x
    found = fidelity.conjugate_prox(tensor(dual), tensor(step))
    assert float(found) == pytest.approx(dual - step * point, abs=1e-5)
    young = fidelity(tensor(point)) + fidelity.conjugate_terms(found) - found * point
    assert float(young) == pytest.approx(0, abs=1e-5)


def test_poisson_prox_does_not_cancel():
    found = jr.Poisson(torch.tensor([1.0])).conjugate_prox(torch.tensor([10001.0]), torch.tensor(1.0))
    assert float(1 - found) == pytest.approx(1e-4, rel=2e-3)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: jr.Poisson(np.array([1.5, -0.2])), "weighted Gaussian"),
        (lambda: jr.Poisson(np.array([1, np.nan])), "NaN"),
        (lambda: jr.Poisson(np.ones(2), background=-1), "background"),
        (lambda: jr.Poisson(np.ones(2), background=np.ones(3)), r"\(3,\).*\(2,\)"),
        (lambda: jr.Gaussian(np.array([1j, np.inf])), "infinite"),
        (lambda: jr.Gaussian("kspace.npy"), "array of numbers"),
        (lambda: jr.Channel(jr.Identity((4, 5)), jr.Gaussian(np.ones((5, 4)))), r"\(4, 5\).*\(5, 4\)"),
        (lambda: jr.Channel(jr.Identity((4,)), np.ones(4)), "fidelity"),
    ],
)
def test_errors_name_the_cause(call, message):
    with pytest.raises((ValueError, TypeError), match=message):
        call()


def test_a_channel_works_in_its_operators_precision_and_converts_as_a_copy():
    operator = jr.MatrixOperator(torch.eye(3), (3,))
    channel = jr.Channel(operator, jr.Poisson(np.array([1, 2, 3], dtype=">u2")))
    double = channel.to(torch.float64)
    assert (channel.data.dtype, operator.precision) == (torch.float32, torch.float32)
    assert (double.data.dtype, double.operator.precision) == (torch.float64, torch.float64)
    assert double.data.tolist() == [1, 2, 3]
