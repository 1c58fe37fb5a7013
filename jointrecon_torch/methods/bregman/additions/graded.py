"""The graded guard: gives a finished image back what its data show, by degrees and without an edge of its own.

The iteration could yield only with flat patches, since it minimises TV. Here the image u gains a smooth field instead,

    u + s · G x,     x = argmin ½ ‖K (u + s · G x) − f‖² / variance + ½ ‖x‖²,

for a Gaussian G as wide as the data's resolution, scaled so that G x has the variance 1 for white x. This is the most
probable image if u is off by about s. The map s is small where the residual is noise, and grows smoothly with it.
"""

import math

import torch
from torch import Tensor

from jointrecon_torch._core.tensors import safe_divide, squared_magnitude, typical_level
from jointrecon_torch.analysis.resolution import blurred, resolution_of
from jointrecon_torch.methods.bregman.additions.cases import OneCase
from jointrecon_torch.model.noise import Noise
from jointrecon_torch.operators.conjugate_gradients import conjugate_gradients

# The constants were chosen on the lifelike cases of `benchmarks/additions.py`, but for subject05.
_SPIKE = 0.4
"""How far a voxel may stand above its surroundings, as a share of the image's typical level.
A speck that borrowed edges enclose costs the iteration nothing, so noise drives it up, and the data cannot tell its
height. Most thin cortex stays below this."""

_HALF_YIELD, _STEEPNESS = 0.4, 3
"""Where the local root mean square of z is this share of the guard's threshold, the guard yields by half.
The power leaves noise alone a yield of about 2 %."""

_CONTRADICTED = 0.4
"""s where the guard yields fully, as a share of the typical level. More restores a little more, and lets noise in."""

_STEPS = 10
"""Of conjugate gradients. Stopping there also keeps the field smooth where the data are very precise."""


def corrected(case: OneCase, threshold: float) -> tuple[Tensor, Tensor]:
    """The image with its contrast given back, and from 0 to 1 how far each voxel has yielded.

    Gradients pass through the correction to the image and the data. They treat s and the variance as constants.
    """
    channel, spacing, noise = case.channel, case.spacing, Noise(case.channel, case.seen)
    with torch.no_grad():
        fwhm, level = resolution_of(noise, case.rough, spacing), typical_level(case.image)
    image = _without_spikes(case.image, fwhm, spacing)
    with torch.no_grad():
        energy = blurred(squared_magnitude(case.residual(image).scores), 2 * fwhm, spacing)
        yielded = 1 - 1 / (1 + (energy / (_HALF_YIELD * threshold) ** 2) ** _STEEPNESS)
        spread = _CONTRADICTED * level * yielded / _gain(fwhm, spacing, level)
        information = noise.curvature(image) / noise.effective_dispersion

    def field(x: Tensor) -> Tensor:
        return spread * blurred(x, fwhm, spacing)

    def pull(residual: Tensor) -> Tensor:
        return blurred(spread * channel.back_project(information * residual), fwhm, spacing)

    right = pull(channel.fidelity.residual(channel.operator(image)))
    image = image + field(
        conjugate_gradients(lambda x: x + pull(channel.operator(field(x))), right, _STEPS, image.ndim)
    )
    return image.clamp(min=0) if channel.nonnegative else image, yielded


def _without_spikes(image: Tensor, fwhm: float, spacing: tuple[float, ...]) -> Tensor:
    """The image with its magnitude cut where it stands far above its mean over `fwhm`."""
    around = blurred(image.abs(), fwhm, spacing) / blurred(torch.ones_like(image.real), fwhm, spacing)
    ceiling = around + _SPIKE * typical_level(image)
    return image * safe_divide(ceiling, image.abs().maximum(ceiling))


def _gain(fwhm: float, spacing: tuple[float, ...], like: Tensor) -> Tensor:
    """The standard deviation of white noise of variance 1 after the blur: the norm of its kernel."""
    gain = like.new_ones(())
    for size in spacing:
        point = like.new_zeros(4 * math.ceil(fwhm / size) + 1)
        point[len(point) // 2] = 1
        gain = gain * blurred(point, fwhm, [size]).norm()
    return gain
