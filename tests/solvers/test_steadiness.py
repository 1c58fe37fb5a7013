"""The automatic run at any count level, and what a result says when it does not fit its data."""

import pytest
import torch

import jointrecon_torch as jr
from tests.solvers.problems import blocks, steps

SHAPE, X = (24, 24), torch.linspace(-1, 1, 24)
PHANTOMS = {
    "disc": (X[:, None] ** 2 + X**2 < 0.4).float(),
    "spots": sum(((X[:, None] - a) ** 2 + (X - b) ** 2 < 0.02).float() for a, b in ((0.3, 0.1), (-0.4, 0.4))),
    "brain": torch.nn.functional.avg_pool2d(jr.simulation.brain_phantom((48, 48)).pet[None], 2)[0],
}


def scan(activity, level):
    projector = jr.PETProjector(jr.ParallelScanner(24, 35, 10.0), SHAPE, 10.0, fwhm=12.0)
    mean = projector(activity).clamp(min=0)
    return jr.Channel(projector, jr.Poisson(torch.poisson(level * mean / mean.sum())), nonnegative=True, name="PET")


def explained(channel, result):
    return float(channel.operator(result.images[0]).sum() / channel.data.sum())


@pytest.mark.parametrize("level", [20, 100, 1e4, 1e9])
@pytest.mark.parametrize("phantom", PHANTOMS)
@pytest.mark.parametrize("guided", [False, True])
def test_the_automatic_image_explains_the_counts(phantom, level, guided):
    channel = scan(PHANTOMS[phantom], level)
    result = jr.coupled_bregman(channel, priors=[PHANTOMS[phantom]] * guided, solver=steps(8, 5))
    assert explained(channel, result) == pytest.approx(1, abs=0.1)
    assert result.status != "poor_fit"


def test_an_image_that_explains_few_of_the_counts_says_so():
    channel = scan(PHANTOMS["disc"], 1e4)

    class Dim(jr.Addition):
        def finish(self, step, memory):
            return step.replace(image=step.image / 3)

    result = jr.coupled_bregman(channel, 1.0, 1.0, 5, solver=steps(8, 5), additions=Dim())
    assert result.status == jr.Status.POOR_FIT
    assert f"explains {explained(channel, result) * channel.data.sum():.3g} of" in result.warnings[0]
    assert "Warning: The image of PET does not fit" in repr(result)


def test_a_real_image_for_data_with_a_phase_says_so():
    operator = jr.CartesianMRI(torch.ones(SHAPE, dtype=torch.bool))
    fidelity = jr.Gaussian(operator(1j * blocks(SHAPE, 0)))
    wrong, right = (jr.coupled_bregman(jr.Channel(operator, fidelity, real), 5.0, 1.0, 4) for real in (True, False))
    assert (wrong.status, right.status, right.warnings) == ("poor_fit", "completed", ())
    assert "nonnegative" in wrong.warnings[0]


def test_pure_noise_is_no_poor_fit():
    channel = jr.Channel(jr.Identity(SHAPE), jr.Gaussian(torch.randn(SHAPE)))
    assert jr.coupled_bregman(channel, 0.01, 1.0, 2).status == "completed"


@pytest.mark.parametrize("answer", [True, 1, torch.tensor(True), "stop"])
@pytest.mark.parametrize("method", [jr.coupled_bregman, jr.baselines.tv, jr.baselines.bregman_tv])
def test_any_true_answer_of_a_callback_stops_any_method(method, answer):
    result = method(scan(PHANTOMS["disc"], 1e4), alpha=1.0, iterations=4, callback=lambda result: answer)
    assert (result.status, result.iterations) == ("stopped", (1,))
