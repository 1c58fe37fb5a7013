import numpy as np
import pytest
import torch
from skimage.metrics import structural_similarity

from jointrecon_torch.analysis.ssim import ssim


def pair(shape):
    random = np.random.default_rng(0)
    truth = 10 * random.random(shape)
    return truth + random.normal(size=shape), truth


@pytest.mark.parametrize("shape", [(40,), (23, 30), (11, 14, 13)])
def test_equals_scikit_image(shape):
    image, truth = pair(shape)
    mean, full = structural_similarity(
        image, truth, data_range=10, gaussian_weights=True, use_sample_covariance=False, full=True
    )
    assert float(ssim(image, truth, 10)) == pytest.approx(mean, abs=1e-12)
    assert float(ssim(image, truth, 10, truth > 4)) == pytest.approx(full[truth > 4].mean(), abs=1e-12)
    assert float(ssim(image.astype("f4"), truth.astype("f4"), 10)) == pytest.approx(mean, abs=1e-5)


def test_scores_each_member_of_a_batch(device):
    images, truths = (torch.tensor(array, device=device) for array in pair((3, 12, 15)))
    singly = torch.stack([ssim(image, truth, 10) for image, truth in zip(images, truths, strict=True)])
    torch.testing.assert_close(ssim(images, truths, 10, ndim=2), singly)
    mask = truths[0] > 3
    torch.testing.assert_close(ssim(images, truths, 10, mask)[1], ssim(images[1], truths[1], 10, mask))
    torch.testing.assert_close(ssim(images, truths[0], 10)[2], ssim(images[2], truths[0], 10))


def test_scores_the_magnitude_of_complex_images():
    image, truth = pair((12, 12))
    torch.testing.assert_close(ssim(image * np.exp(0.7j), truth, 10), ssim(abs(image), truth, 10))


def test_gradient_on_a_volume_thinner_than_the_window():
    image, truth = map(torch.tensor, pair((2, 6, 7)))
    assert torch.autograd.gradcheck(lambda x: ssim(x, truth, 10, truth > 2), image.requires_grad_())


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ((torch.ones(12, 12), torch.ones(12, 13), 1), r"\(12, 12\), but the truth \(12, 13\)"),
        ((torch.ones(2, 12), torch.ones(3, 12), 1, torch.ones(12)), "but the truth"),
        ((torch.ones(12), torch.ones(12), 0), "data_range"),
        ((torch.ones(8), torch.ones(8), 1), "11 pixels"),
        ((torch.ones(12), torch.ones(12), 1, torch.zeros(12)), "empty"),
        ((torch.ones(2, 2, 2, 2), torch.ones(2, 2, 2, 2), 1), "ndim"),
    ],
)
def test_refuses_bad_input(arguments, message):
    with pytest.raises(ValueError, match=message):
        ssim(*arguments)
