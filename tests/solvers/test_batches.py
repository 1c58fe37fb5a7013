"""A case's image does not depend on the others in its batch."""

import pytest
import torch

import jointrecon_torch as jr
from tests.solvers.problems import pet_mri, relative_error, steps


@pytest.fixture(scope="module")
def cases():
    (pet, mri), truths = pet_mri(32)
    generator = torch.Generator().manual_seed(1)
    counts = torch.poisson(0.01 * pet.operator(truths[0]).clamp(min=0), generator=generator)
    kspace = mri.operator(truths[1] + 0.3 * torch.randn(32, 32, dtype=torch.float64, generator=generator))
    poor = [jr.Channel(pet.operator, jr.Poisson(counts), True), jr.Channel(mri.operator, jr.Gaussian(kspace), True)]
    return [jr.Case(channels, truths) for channels in ([pet, mri], poor)]


@pytest.mark.parametrize(
    "options",
    [
        {"alpha": (0.4, 4.0), "own_weight": 0.5, "iterations": 10, "guard": jr.Guard(3.0, 3, 2)},
        {"alpha": (0.4, 4.0), "own_weight": 0.5, "iterations": 1, "solver": jr.PDHG(300, 3e-2, check_every=5)},
        {"guard": jr.Guard(3.0, 3, 2)},
    ],
    ids=["guard", "tolerance", "automatic"],
)
def test_each_case_ends_as_it_would_alone(cases, options):
    batch, options = jr.Case.stack(cases).channels, {"solver": steps(3, 4), **options}
    together = jr.coupled_bregman(batch, **options)
    alone = [jr.coupled_bregman(case.channels, **options) for case in cases]
    for index, single in enumerate(alone):
        for images, image in zip(together.images, single.images, strict=True):
            assert relative_error(images[index], image) < 1e-9
    if "iterations" not in options:
        assert alone[0].iterations != alone[1].iterations
        assert together.iterations == tuple(map(max, *(single.iterations for single in alone)))
        torch.testing.assert_close(jr.coupled_bregman(batch, **together.parameters).images, together.images)
