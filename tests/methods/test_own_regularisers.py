"""`Penalised` and `PlugAndPlay`."""

import numpy as np
import pytest
import scipy.optimize
import torch

import jointrecon_torch as jr
from tests.methods.cases import head, scan, slope
from tests.solvers.problems import difference_matrices, matrix_channel, relative_error


class Quadratic(torch.nn.Module):
    def __init__(self, weight=0.7):
        super().__init__()
        self.weight = torch.nn.Parameter(torch.tensor(weight))

    def forward(self, *images):
        return self.weight / 2 * sum(u.diff(dim=axis).abs().square().sum() for u in images for axis in (0, 1))


@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
def test_a_quadratic_penalty_has_the_closed_form(dtype):
    channel, matrix = matrix_channel("gaussian", (6, 5), 0, nonnegative=False)
    penalty, roughness = Quadratic().to(dtype), sum((d.T @ d).toarray() for d in difference_matrices((6, 5)))
    inverse = np.linalg.inv(matrix.T @ matrix + 0.7 * roughness)
    expected = inverse @ matrix.T @ channel.data.numpy()
    image = jr.reconstruct(channel.to(dtype), jr.Penalised(penalty)).images[0]
    assert relative_error(image.detach().flatten(), torch.from_numpy(expected)) < 1e-3
    image.square().sum().backward()
    assert penalty.weight.grad.item() == pytest.approx(-2 * expected @ inverse @ roughness @ expected, rel=1e-3)


def test_counts_reach_the_minimiser_on_its_bound():
    channel, matrix = matrix_channel("poisson", (5, 4), 0)
    slant = np.linspace(0, 30, 20)

    def objective(u):
        return (matrix @ u - channel.data.numpy() * np.log(matrix @ u + 0.5)).sum() + slant @ u**2 + 40 * u[0]

    expected = scipy.optimize.minimize(objective, np.ones(20), bounds=[(0, None)] * 20, tol=1e-14).x
    method = jr.Penalised(lambda u: torch.from_numpy(slant) @ u.flatten() ** 2 + 40 * u[0, 0])
    np.testing.assert_allclose(jr.reconstruct(channel, method).images[0].flatten(), expected, atol=1e-4)
    assert expected[0] == 0


def test_a_joint_penalty_of_real_and_complex_images_trains():
    channels, penalty = scan(size=20, dtype=torch.float64), Quadratic(0.3).double()

    def scored(step):
        joint = jr.Penalised(lambda u, v: (1 + step) * penalty(u, v) + (u - 5 * v.real).square().sum() / 50)
        return sum(image.abs().square().mean() for image in jr.reconstruct(channels, joint).images)

    scored(0.0).backward()
    assert 0.3 * penalty.weight.grad.item() == pytest.approx(slope(scored, 1e-3), rel=0.01)


def test_a_penalty_is_stored_without_its_code(tmp_path):
    jr.Penalised(Quadratic(3.0)).save(tmp_path / "method.pt")
    assert jr.Method.load(tmp_path / "method.pt", penalty=Quadratic()).penalty.weight == 3
    with pytest.raises(ValueError, match="Give it as penalty="):
        jr.Method.load(tmp_path / "method.pt")


@pytest.mark.parametrize(
    ("penalty", "message"),
    [(torch.square, "one real number"), (lambda u: torch.ones(()), "no gradient"), (lambda u: u.sum() / 0, "finite")],
)
def test_a_wrong_penalty(penalty, message):
    with pytest.raises((TypeError, ValueError), match=message):
        jr.reconstruct(jr.Channel(jr.Identity((3,)), jr.Gaussian(torch.ones(3))), jr.Penalised(penalty))


def test_an_unconverged_minimisation_warns():
    result = jr.reconstruct(scan(size=20)[0], jr.Penalised(Quadratic(), evaluations=4))
    assert "not converged" in result.warnings[-1]


class Smoother(torch.nn.Module):
    def __init__(self):
        super().__init__()
        self.gain, self.calls = torch.nn.Parameter(torch.tensor(3.0)), []

    def forward(self, image, sigma):
        self.calls.append((tuple(image.shape), tuple(sigma.shape), float(image.detach().abs().max())))
        mean = torch.nn.functional.avg_pool2d(image, 3, 1, 1, count_include_pad=False)
        return image.lerp(mean, (self.gain * sigma).view(-1, 1, 1, 1))


def test_a_denoiser_gets_deepinvs_shapes_helps_and_trains():
    (pet, mri), denoiser = scan(), Smoother()
    method = jr.PlugAndPlay(denoiser, iterations=4)
    u, v = jr.reconstruct([pet, mri], method).images
    assert {call[:2] for call in denoiser.calls} == {((1, 1, 40, 40), (1,)), ((1, 2, 40, 40), (1,))}
    assert all(0.5 < call[2] < 2.5 for call in denoiser.calls) and v.is_complex()
    assert relative_error(u.detach(), head().pet) < relative_error(jr.plain_reconstruction(pet, 200), head().pet)
    (u - head().pet).square().sum().backward()
    assert all(parameter.grad.any() for parameter in method.parameters())


def test_a_wrong_denoiser():
    pet = scan(size=20)[0]
    with pytest.raises(ValueError, match="must map"):
        jr.reconstruct(pet, jr.PlugAndPlay(lambda image, sigma: image[0]))
    with pytest.raises(ValueError, match="joint=True"):
        jr.reconstruct(pet, jr.PlugAndPlay(Smoother()), priors=[head(size=20).mri])
