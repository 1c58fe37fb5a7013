"""`tune` with loaders, losses and modules of the user's, and without a truth."""

import pytest
import torch
from torch import nn
from torch.utils.data import DataLoader

import jointrecon_torch as jr
from tests.learning.cases import case, model
from tests.learning.test_tuning import score, tune
from tests.solvers.problems import blocks, steps


class Refined(nn.Module):
    def __init__(self):
        super().__init__()
        self.solver, self.gain = model(), nn.Parameter(torch.tensor(0.5))

    def forward(self, subject):
        return [self.gain * image for image in self.solver(subject).images]


def test_all_parameters_of_any_module_are_trained():
    module = Refined()
    before = [parameter.clone() for parameter in module.parameters()]
    course = tune(module, network_learning_rate=0.2)
    assert not any(map(torch.equal, before, module.parameters())) and module.gain > 0.8
    assert course._repr_png_().startswith(b"\x89PNG")


def test_any_loss_on_any_batches_reaches_the_least_squares_line(tmp_path):
    x = torch.linspace(-1, 1, 8)[:, None]
    loader, line = DataLoader(list(zip(x, 3 * x - 1, strict=True)), 4, shuffle=True), nn.Linear(1, 1)
    line.register_forward_pre_hook(lambda _, given: given[0][0])
    options = {"loss": lambda output, batch: (output - batch[1]).square(), "checkpoint": tmp_path / "state.pt"}
    for count in (20, 60):
        course = tune(line, loader, steps=count, optimiser=torch.optim.SGD(line.parameters(), 0.3), **options)
    assert [line.weight.item(), line.bias.item()] == pytest.approx([3, -1], abs=1e-3)
    assert course.best_step == 60 and "the last" in repr(course) and course._repr_png_()


def test_loaders_of_cases_train_and_validate():
    training, validation = (
        DataLoader([case(seed) for seed in seeds], 2, collate_fn=jr.Case.stack) for seeds in (range(3), range(3, 6))
    )
    course = tune(module := model(), training, validation, steps=4)
    assert max(course.validation) == pytest.approx(sum(score(module, case(seed)) for seed in range(3, 6)) / 3)
    assert max(course.validation) > course.validation[0] + 0.03


@pytest.mark.parametrize("off", [4, 1 / 4])
def test_withheld_data_stand_in_for_the_truth(off):
    truth, identity = blocks((36, 36), 0), jr.Identity((36, 36))
    channels = [
        jr.Channel(identity, jr.Poisson(torch.poisson(4 * truth)), True),
        jr.Channel(identity, jr.Gaussian(truth + 0.3 * torch.randn_like(truth))),
    ]
    known = jr.Case(channels, [4 * truth, truth])
    blind, seeing, start = (jr.CoupledBregman((off, 0.6 * off), 0.5, 3, solver=steps(5, 4)) for _ in range(3))
    course = tune(blind, jr.Case(channels), steps=8)
    tune(seeing, known, steps=8)
    assert course.measure == "withheld log-likelihood"
    assert score(blind, known) > max(score(seeing, known) - 0.03, score(start, known))
    assert tune(start, known, loss="withheld", steps=2).training == course.training[:3]  # A truth plays no part.


def test_a_learned_step_and_a_matrix_of_weights_are_part_of_the_model():
    network, matrix = nn.Conv2d(3, 1, 1), nn.Parameter(torch.full((2, 2), 0.5))
    module = jr.CoupledBregman((0.2, 2.0), None, 2, weights=matrix, learned=(jr.Learned(network, trust=0.1), None))
    before = network.weight.clone(), matrix.clone()
    tune(module.double())
    assert not torch.equal(before[0], network.weight.float()) and not torch.equal(before[1], matrix.float())
    torch.testing.assert_close(module.arguments()["weights"].sum(1), torch.ones(2).double())


def test_an_operators_parameter_is_trained_if_the_model_holds_it(caplog):
    first, second = case(0).channels
    blur = jr.GaussianBlur(second.shape, nn.Parameter(torch.tensor(3.0)))
    subject, module = jr.Case([first, jr.Channel(second.operator @ blur, second.fidelity)], case(0).truths), model()
    tune(module, subject, steps=1)
    assert "inner.fwhm of channel 1 will not be trained" in caplog.text
    module.blur = blur
    tune(module, subject)
    assert blur.fwhm != 3


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda m: tune(m, jr.Case(case(0).channels), loss="ssim"), "needs the truth"),
        (lambda m: tune(m, loss="psnr"), "'ssim', 'withheld'"),
        (lambda m: tune(m, loss=lambda result, _: result.images[0].sum().item()), "real tensor"),
        (lambda m: tune(m, loss=lambda result, _: result.images[0].detach()), "does not depend"),
        (lambda m: tune(m, optimiser=torch.optim.Adam(m.alpha.parameters())), "lacks the parameter own_weight.0"),
        (lambda m: tune(m, iter([case(0)])), "no more cases"),
        (lambda m: tune(m, DataLoader([case(0)], collate_fn=list)), "collate_fn=Case.stack"),
    ],
)
def test_bad_input_is_named(call, message):
    with pytest.raises((ValueError, TypeError), match=message):
        call(model())


def test_without_a_truth_a_channel_that_only_lends_stays_so():
    module = jr.CoupledBregman((0.2, 2.0), (0.5, 1.0), 2, solver=steps(3, 2))
    course = tune(module, loss="withheld")
    first, last = (course.parameters[step]["own_weight"] for step in (0, -1))
    assert last[0] != first[0] and last[1] == 1
