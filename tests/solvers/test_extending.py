"""An operator, a fidelity and an addition from outside the package, as docs/architecture.md shows them."""

import re

import cvxpy as cp
import numpy as np
import pytest
import torch

import jointrecon_torch as jr
from tests.conftest import ROOT
from tests.operators.checks import check_operator
from tests.solvers.problems import blocks, difference_matrices, relative_error, steps


@pytest.fixture(scope="module")
def page():
    """The names that the page's examples define."""
    names = {}
    for code in re.findall(r"```python\n(.*?)```", (ROOT / "docs" / "architecture.md").read_text("utf-8"), re.S):
        exec(code, names)
    return names


def with_outliers(image):
    return image + 0.1 * torch.randn_like(image) + 30 * (torch.rand_like(image) < 0.05)


def test_the_operator_and_the_fidelity_reach_the_minimiser(page):
    operator = page["RunningMean"](20)
    check_operator(operator)
    data = with_outliers(operator(blocks((20,), 0))).index_fill(0, torch.tensor(4), 30)
    result = jr.coupled_bregman(jr.Channel(operator, page["Huber"](data, 0.5)), 3.0, 1.0, 1, solver=steps(1500, 3))
    u, matrix = cp.Variable(20), (np.eye(20) + np.eye(20, k=1))[:-1] / 2
    misfit = cp.sum(cp.huber(matrix @ u - data.numpy(), 0.5)) / 2
    cp.Problem(cp.Minimize(3 * misfit + cp.norm1(difference_matrices((20,))[0] @ u))).solve()
    assert relative_error(result.images[0], torch.from_numpy(u.value)) < 1e-3


def test_the_fidelity_works_with_the_automatic_choices(page):
    truth = blocks((30, 30), 0)
    data = with_outliers(truth)
    robust, plain = (
        jr.coupled_bregman(jr.Channel(jr.Identity((30, 30)), fidelity), solver=steps(8, 8))
        for fidelity in (page["Huber"](data, 0.3), jr.Gaussian(data))
    )
    assert "withheld" in robust.reasons[0]
    assert relative_error(robust.images[0], truth) < 0.3 * relative_error(plain.images[0], truth)


def test_the_addition_acts_before_and_after_and_is_resumed(page):
    channel = jr.Channel(jr.Identity((18, 18)), jr.Gaussian(blocks((18, 18), 0) + torch.randn(18, 18)))

    def run(alpha, iterations, **options):
        return jr.coupled_bregman(channel, alpha, 1.0, iterations, solver=steps(5, 4), **options)

    capped = run(0.5, 6, additions=page["Ceiling"](3.0))
    assert capped.images[0].max() == 3.0 < run(0.5, 6).images[0].max()
    resumed = run(0.5, 6, additions=page["Ceiling"](3.0), resume=run(0.5, 2, additions=page["Ceiling"](3.0)).state)
    torch.testing.assert_close(resumed.images, capped.images)
    assert resumed.state["channels"][0]["memories"] == capped.state["channels"][0]["memories"] != {"Ceiling 0": {}}
    torch.testing.assert_close(jr.coupled_bregman(channel, **capped.parameters).images, capped.images)

    warmed = run(0.5, 6, additions=[page["Ceiling"](1e9), page["WarmUp"]()])
    torch.testing.assert_close(warmed.images, run(jr.Schedule([0.1, 0.2, 0.3, 0.4, 0.5]), 6).images)


def test_a_hook_that_forgets_to_return_is_named():
    class Forgetful(jr.Addition):
        def after(self, step, memory):
            pass

    channel = jr.Channel(jr.Identity((6,)), jr.Gaussian(torch.rand(6)))
    with pytest.raises(TypeError, match="Forgetful returned NoneType"):
        jr.coupled_bregman(channel, 1.0, 1.0, 1, additions=Forgetful())
    with pytest.raises(TypeError, match="subclass of Addition"):
        jr.coupled_bregman(channel, 1.0, 1.0, 1, additions=[print])
