"""Reconstruction with a denoiser in the place of a penalty."""

from collections.abc import Callable, Sequence
from typing import Any

import torch
from torch import Tensor, nn

from jointrecon_torch._core.tensors import check_count, last_axes, squared_magnitude
from jointrecon_torch._core.tracking import without_autocast
from jointrecon_torch.methods.inputs import checked_image, note_doubts
from jointrecon_torch.methods.method import Channels, Method, Priors, VoxelSize, logarithm_of, unpacked
from jointrecon_torch.methods.result import Callback, Result, asks_to_stop, finished
from jointrecon_torch.methods.status import COMPLETED, UNFINISHED, Status
from jointrecon_torch.model.channel import Channel
from jointrecon_torch.model.noise import Noise
from jointrecon_torch.operators.blur import gaussian_blur
from jointrecon_torch.optimise.lbfgs import Precision
from jointrecon_torch.optimise.plain import quick_reconstruction
from jointrecon_torch.optimise.smooth import SmoothProblem

_START_ITERATIONS = 8

_PRECISION = Precision(1e-3, 100)
"""Of each step towards the data."""


class PlugAndPlay(Method):
    """Alternates between a step towards the data and a denoiser, as DPIR does (Zhang et al., 2022).

    With the images in units in which they reach about 1, and for noise levels σ that fall by equal factors,

        x = argmin  H(K x) / φ + weight · ‖x − z‖² / 2σ²,     z = denoiser(x, σ),

    where H / φ is the negative log-likelihood. So the same settings suit data of any scale and noise. The parameters
    are the denoiser's, and the logarithms of `sigma` and `weight`.

    Args:
        denoiser: `denoiser(image, sigma)`, as in deepinv: `(cases, 1, *shape)` in about [0, 1] and the noise's standard
            deviation `(cases,)` give an image of that shape. A complex image has two channels, real and imaginary.
        sigma: The first and the last noise level.
        weight: Higher follows the denoiser more, and the data less.
        iterations: Of both steps.
        joint: Call the denoiser once for all: the channels' images and then the priors lie along its second axis, and
            it returns the channels'. Otherwise it gets each channel alone, and there can be no priors.

    Example:
        >>> blur = lambda image, sigma: torch.nn.functional.avg_pool2d(image, 3, 1, 1, count_include_pad=False)
        >>> noisy = jr.Channel(jr.Identity((16, 16)), jr.Gaussian(1 + 0.1 * torch.randn(16, 16)))
        >>> bool(jr.reconstruct(noisy, jr.PlugAndPlay(blur)).images[0].std() < 0.05)
        True
    """

    learning_rates = (0.2, 0.002)

    def __init__(
        self,
        denoiser: Callable[[Tensor, Tensor], Tensor],
        *,
        sigma: Sequence[float] = (0.2, 0.05),
        weight: float = 0.5,
        iterations: int = 8,
        joint: bool = False,
    ) -> None:
        super().__init__()
        if isinstance(denoiser, type) or not callable(denoiser):
            raise TypeError(
                f"The denoiser must be a function of an image and sigma, or an nn.Module, not {denoiser!r}."
            )
        check_count(iterations, "iterations")
        self.denoiser, self.iterations, self.joint = denoiser, iterations, joint
        self.log_sigma, self.log_weight = logarithm_of(sigma, "sigma"), logarithm_of(weight, "weight")
        if self.log_sigma.shape not in ((), (2,)) or self.log_weight.ndim:
            raise ValueError("sigma takes one noise level, or the first and the last, and weight one number.")

    def forward(
        self, channels: Channels, *, priors: Priors = (), voxel_size: VoxelSize = None, callback: Callback | None = None
    ) -> Result:
        """Reconstruct. The denoiser has to know the voxel size itself."""
        channels, priors, _ = unpacked(self, channels, priors, voxel_size)
        if priors and not self.joint:
            raise ValueError("The denoiser sees each channel alone, and so no priors. Give joint=True, or no priors.")
        note_doubts(channels)
        ndim, names = len(channels[0].shape), tuple(str(channel.name) for channel in channels)
        starts = [quick_reconstruction(channel, _START_ITERATIONS) for channel in channels]
        units = [_unit(start, ndim) for start in starts]
        known = [(image := checked_image(prior, channels[0])) / _unit(image, ndim) for prior in priors]
        weights = [Noise.of(channel).weights.expand(channel.data.shape) for channel in channels]
        first, last = self.log_sigma.to(units[0]).expand(2)
        images = fitted = starts
        for count in range(1, self.iterations + 1):
            sigma = first.lerp(last, (count - 1) / max(self.iterations - 1, 1)).exp()
            stiffness = [self.log_weight.to(sigma).exp() / (sigma * unit) ** 2 for unit in units]
            fitted = list(map(_towards_data, channels, weights, images, stiffness, fitted))
            denoised = self._denoised([u / unit for u, unit in zip(fitted, units, strict=True)], known, sigma, ndim)
            rows = zip(channels, denoised, units, strict=True)
            images = [unit * (u.clamp(min=0) if c.nonnegative or c.fidelity.counted else u) for c, u, unit in rows]

            def result(status: Status, images: list[Tensor] = images, count: int = count) -> Result:
                reasons = (COMPLETED if status == Status.COMPLETED else UNFINISHED,) * len(names)
                return Result(tuple(images), names, status, (count,) * len(names), reasons, ndim=ndim, _method=self)

            if count < self.iterations and asks_to_stop(callback, result(Status.RUNNING)):
                return finished(result(Status.STOPPED), channels, None)
        return finished(result(Status.COMPLETED), channels, callback)

    def _denoised(self, images: Sequence[Tensor], priors: Sequence[Tensor], sigma: Tensor, ndim: int) -> list[Tensor]:
        if not self.joint and len(images) > 1:
            return [self._denoised([image], (), sigma, ndim)[0] for image in images]
        planes = [part for u in images for part in ((u.real, u.imag) if u.is_complex() else (u,))]
        given = torch.stack([plane.reshape(-1, *plane.shape[-ndim:]) for plane in (*planes, *priors)], 1)
        parameters = self.denoiser.parameters() if isinstance(self.denoiser, nn.Module) else iter(())
        dtype = next((p.dtype for p in parameters if p.is_floating_point()), given.dtype)
        output = self.denoiser(given.to(dtype), sigma.to(dtype).repeat(len(given)))
        wanted = (len(given), len(planes), *given.shape[2:])
        if (found := getattr(output, "shape", None)) not in (wanted, given.shape):
            raise ValueError(f"The denoiser must map {tuple(given.shape)} to {wanted}, but gave {tuple(found or ())}.")
        if not output.isfinite().all():
            raise ValueError(f"The denoiser gave values that are not finite, for sigma = {sigma.item():.3g}.")
        parts = (plane.reshape(images[0].shape) for plane in output.to(given.dtype).unbind(1))
        return [torch.complex(next(parts), next(parts)) if u.is_complex() else next(parts) for u in images]

    def settings(self) -> dict[str, Any]:
        sigma, weight = (value.detach().exp().tolist() for value in self.constants())
        options = {"iterations": self.iterations, "joint": self.joint}
        return {"denoiser": self.denoiser, "sigma": sigma, "weight": weight, **options}

    def constants(self) -> list[nn.Parameter]:
        return [self.log_sigma, self.log_weight]

    def summary(self) -> dict[str, list[float]]:
        return {"last sigma": [self.log_sigma.expand(2)[1].exp().item()], "weight": [self.log_weight.exp().item()]}


def _unit(image: Tensor, ndim: int) -> Tensor:
    """About each case's brightest structure, but not its brightest noise: Σ |u|⁷ / Σ |u|⁶ of the smoothed image."""
    smooth, axes = gaussian_blur(image.abs(), [1.0] * ndim), last_axes(ndim)
    largest = smooth.detach().amax(axes, keepdim=True)
    largest = torch.where(largest > 0, largest, 1)
    powers = (smooth / largest) ** 6 + 1e-12
    return 1.3 * ((smooth + 1e-6 * largest) * powers).sum(axes, keepdim=True) / powers.sum(axes, keepdim=True)


def _towards_data(channel: Channel, weights: Tensor, anchor: Tensor, stiffness: Tensor, start: Tensor) -> Tensor:
    """argmin Σ weights · H(K x) + ½ stiffness · ‖x − anchor‖², case by case."""
    cases = []
    for index in channel.indices():

        def tie(x: Tensor, index: tuple[int, ...] = index) -> Tensor:
            return (stiffness[index] * squared_magnitude(x - anchor[index])).sum() / 2

        with without_autocast(start.device):
            cases += SmoothProblem.of([channel.of_case(index)], tie, [start[index]], [weights[index]]).solved(
                _PRECISION
            )[0]
    return torch.stack(cases).reshape(start.shape)
