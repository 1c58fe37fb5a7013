import numpy as np
import pytest
import torch

from jointrecon_torch.operators.mri.cartesian import CartesianMRI
from jointrecon_torch.operators.mri.noncartesian import NonCartesianMRI
from jointrecon_torch.physics.mri.coils import espirit, espirit_noncartesian, whiten, whitening_matrix
from jointrecon_torch.simulation import radial_trajectory


def scene(shape):
    """An off-centre textured ball, and four smooth sensitivities of norm 1."""
    position = torch.stack(torch.meshgrid([torch.linspace(-1, 1, n) for n in shape], indexing="ij"), dim=-1)
    image = ((position - 0.1).norm(dim=-1) < 0.65) * (1 + torch.rand(shape))
    coils = torch.exp(position.cfloat() @ torch.randn(len(shape), 4, dtype=torch.complex64)).movedim(-1, 0)
    return image, coils / coils.norm(dim=0)


def agreement(estimate, coils, image):
    return (estimate.conj() * coils).sum(0)[image > 0]


@pytest.mark.parametrize("scale", [1e-12, 1e12])
@pytest.mark.parametrize(("shape", "lines"), [((48, 41), (16, 32)), ((48, 41), (19, 40)), ((16, 15, 14), (2, 14))])
def test_recovers_sensitivities_from_the_calibration_lines(shape, lines, scale, device):
    image, coils = scene(shape)
    mask = torch.zeros(shape, dtype=torch.bool)
    mask[::2] = mask[slice(*lines)] = True
    estimate = espirit((scale * CartesianMRI(mask, coils)(image)).to(device)).cpu()
    # The image is real and positive, so the maps should have the true phase too.
    assert agreement(estimate, coils, image).abs().min() > 0.99
    assert agreement(estimate, coils, image).real.min() > 0.95


def test_a_mask_hides_entries_and_the_background_is_cropped():
    image, coils = scene((64, 64))
    mask = torch.zeros(64, 64, dtype=torch.bool)
    mask[22:42, 22:42] = True
    kspace = CartesianMRI(mask, coils)(image)
    estimate = espirit(torch.where(mask, kspace, 99), mask)
    assert torch.equal(estimate, espirit(kspace))
    assert not estimate[:, 0, 0].any()


def test_recovers_sensitivities_from_radial_data():
    image, coils = scene((64, 57))
    trajectory = radial_trajectory(image.shape, 40)
    data = NonCartesianMRI(trajectory, image.shape, "radians", coils)(image)
    assert agreement(espirit_noncartesian(data, trajectory, image.shape, "radians"), coils, image).real.min() > 0.99


def test_maps_from_undersampled_data_explain_a_measured_brain(data_dir):
    full, undersampled = (
        torch.from_numpy(np.fromfile(data_dir / "mri-8coil" / name, np.complex64).reshape(8, 180, 230))
        for name in ("full.cfl", "und2x2.cfl")
    )
    operator = CartesianMRI(torch.ones(180, 230), espirit(undersampled))
    assert (operator(operator.H(full)) - full).norm() < 0.15 * full.norm()


def test_whitening_gives_unit_covariance():
    noise = 1e-6 * torch.randn(4, 4, dtype=torch.complex128) @ torch.randn(4, 600, dtype=torch.complex128)
    white = whiten(noise.view(4, 20, 30), whitening_matrix(noise)).flatten(1)
    torch.testing.assert_close(white @ white.mH / 600, torch.eye(4, dtype=torch.complex128))


def test_refuses_bad_input():
    kspace = torch.randn(4, 20, 20, dtype=torch.complex64)
    with pytest.raises(ValueError, match="singular"):
        whitening_matrix(kspace[[0, 0, 1]])
    with pytest.raises(ValueError, match="4 coils"):
        whiten(kspace, torch.eye(3))
    with pytest.raises(ValueError, match="the mask has the shape"):
        espirit(kspace, torch.ones(20, 21))
    with pytest.raises(ValueError, match="needs data of the shape"):
        espirit_noncartesian(kspace, radial_trajectory((20, 20), 5), (20, 20), "radians")
    kspace[:, 1::2] = 0
    with pytest.raises(ValueError, match=r"\(1, 20\).*calibration lines"):
        espirit(kspace)
