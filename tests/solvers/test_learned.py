"""The learned step follows a network as far as withheld data bear it out."""

import pytest
import torch
from torch import nn
from torch.testing import assert_close

import jointrecon_torch as jr
from jointrecon_torch.methods.learned.network import SHIPPED
from tests.solvers.problems import relative_error, steps


class Proposing(nn.Module):
    def __init__(self, function):
        super().__init__()
        self.function = function

    def forward(self, inputs):
        return self.function(inputs[:, :1])


def scanned(shape, seed=0):
    head = jr.simulation.brain_phantom(shape, 5.0, seed)
    projector = jr.PETProjector(jr.ParallelScanner(48, 49, 5.0), shape, 5.0, 5.0, factors=0.3)
    counts = torch.poisson(projector(head.pet).clamp(min=0), torch.Generator().manual_seed(seed))
    return jr.Channel(projector, jr.Poisson(counts), True, "pet"), head


PET, HEAD = scanned((48, 48))


def run(learned=None, channel=PET, prior=HEAD.mri, iterations=6, **options):
    return jr.coupled_bregman(
        channel, 0.1, 0.5, iterations, priors=[prior], learned=learned, solver=steps(4, 4), **options
    )


def showing(image):
    """A network that proposes this image, whatever it sees."""
    return Proposing(lambda u: image * u.sum() / image.sum() + 0 * u)


def test_a_helpful_network_is_trusted_and_a_harmful_one_is_not():
    plain, helped = run().images[0], run(showing(HEAD.pet))
    assert helped.findings[0]["learned_trust"] > 0.9
    assert relative_error(helped.images[0], HEAD.pet) < 0.3 * relative_error(plain, HEAD.pet)
    for harmful in (Proposing(lambda u: 2 * u), showing(HEAD.pet.T), Proposing(torch.zeros_like)):
        result = run(harmful)
        assert result.findings[0]["learned_trust"] < 0.1
        assert relative_error(result.images[0], HEAD.pet) < 1.02 * relative_error(plain, HEAD.pet)


def test_a_lesion_that_a_good_network_invents_is_held_back():
    spot = torch.zeros(48, 48)
    spot[29:32, 17:20] = 10
    image = run(showing(HEAD.pet + spot)).images[0]
    assert (image - HEAD.pet)[spot > 0].mean() < 4
    assert relative_error(image * (spot == 0), HEAD.pet) < 0.7 * relative_error(run().images[0], HEAD.pet)


def test_a_given_trust_is_followed_and_the_network_sees_what_the_docs_say():
    seen, network = [], Proposing(lambda u: 2 * u)
    network.register_forward_pre_hook(lambda _, inputs: seen.append(inputs[0]))
    plain, result = run().images[0], run(jr.Learned(network, trust=0.25))
    assert_close(result.images[0], 1.25 * plain)
    ((image, refitted, guide),) = torch.cat(seen)
    for given, original in ((image, plain), (guide, HEAD.mri)):
        assert_close(given, original * original.sum() / original.square().sum())
    assert PET.fidelity(PET.operator(refitted * plain.sum() / image.sum())) < PET.fidelity(PET.operator(plain))


def test_within_the_iteration_it_is_judged_each_time_and_resumes():
    step = jr.Learned(showing(HEAD.pet), every=2)
    whole = run(step)
    assert relative_error(whole.images[0], HEAD.pet) < 0.5 * relative_error(run().images[0], HEAD.pet)
    assert_close(run(step, resume=run(step, iterations=3).state).images, whole.images)
    assert relative_error(run(jr.Learned(Proposing(lambda u: 2 * u), every=2)).images[0], run().images[0]) < 0.1
    assert run(step, iterations=None).status == "automatic"


def test_a_volume_takes_a_network_of_either_kind():
    channel, head = scanned((4, 48, 48))
    flat, deep = nn.Conv2d(3, 1, 3, padding=1), nn.Conv3d(3, 1, (1, 3, 3), padding=(0, 1, 1))
    deep.load_state_dict({"weight": flat.weight[:, :, None], "bias": flat.bias})
    first, second = (
        run(step, channel, head.mri, 2) for step in (jr.Learned(flat, None, 0.5, 2), jr.Learned(deep, None, 0.5))
    )
    assert_close(first.images, second.images, rtol=1e-4, atol=1e-4)
    assert 0 <= run(True, channel, head.mri, 2).findings[0]["learned_trust"] <= 1


def test_each_case_of_a_batch_has_its_own_trust():
    other, network = scanned((48, 48), seed=5)[0], showing(HEAD.pet)
    network.function = lambda u: HEAD.pet * u.sum((2, 3), keepdim=True) / HEAD.pet.sum()
    batch = run(network, jr.Case.stack([jr.Case(PET), jr.Case(other)]).channels)
    assert_close(batch.images[0][1], run(network, other).images[0], rtol=1e-3, atol=1e-3)
    assert batch.findings[0]["learned_trust"][0] > batch.findings[0]["learned_trust"][1]


def test_a_complex_image_keeps_its_phase():
    fourier = jr.CartesianMRI(jr.simulation.sampling_mask("half", (48, 48)), ndim=2)
    channel = jr.Channel(fourier, jr.Gaussian(jr.simulation.gaussian_data(fourier, 1j * HEAD.mri, 0.1)))
    plain, result = (jr.coupled_bregman(channel, 5.0, 1.0, 4, additions=own) for own in (None, showing(HEAD.mri)))
    assert relative_error(result.images[0], 1j * HEAD.mri) < 0.8 * relative_error(plain.images[0], 1j * HEAD.mri)


def test_a_network_that_fails_costs_no_image():
    result = run(Proposing(lambda u: u * torch.nan))
    assert_close(result.images, run().images)
    assert "not finite" in result.warnings[0]


def test_the_shipped_network_is_small_and_off_by_default():
    assert SHIPPED.stat().st_size < 1e6 and "learned" not in run().parameters
    assert torch.load(SHIPPED, weights_only=True)["labels"] == []


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: run(nn.Conv2d(3, 2, 1)), r"to \(1, 1, 48, 48\)"),
        (lambda: jr.coupled_bregman(PET, learned=True), "coupled to an MRI"),
        (lambda: run(jr.Learned(nn.Identity(), ndim=3)), "3 axes"),
        (lambda: jr.Learned(trust=2), r"\[0, 1\]"),
        (lambda: jr.Learned(__file__), "jointrecon train"),
        (lambda: run(print), "nn.Module or a file"),
    ],
)
def test_bad_input_is_named(call, message):
    with pytest.raises((ValueError, TypeError), match=message):
        call()
