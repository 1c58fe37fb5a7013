"""Fits an image to incomplete Gaussian data, such as undersampled k-space, with a denoiser as its prior.

This is ADMM with the denoiser in the place of a proximal map (Venkatakrishnan et al., 2013). The noise level falls by
equal factors, so the aliasing goes first and the fine detail comes last.
"""

import functools
from collections.abc import Callable, Sequence
from dataclasses import dataclass

import torch
from torch import Tensor

from jointrecon_torch._core.tensors import safe_divide, squared_magnitude, typical_level
from jointrecon_torch._core.waiting import watched
from jointrecon_torch.model.channel import Channel
from jointrecon_torch.operators.conjugate_gradients import conjugate_gradients
from jointrecon_torch.regularisers.shrinkage import Detail, Shrinkage
from jointrecon_torch.regularisers.wavelets import Wavelets

_FIRST_SIGMA, _LAST_SIGMA, _LEAST_SIGMA = 0.3, 0.35, 0.004
"""The first level is in units of the image's typical one. The last is in those of its noise, but at least the third."""

_MEMORY = 0.95
"""Of the dual. What the denoiser keeps removing, and the data keep asking for, would otherwise grow without end."""

_STIFFNESS = 0.05
"""How far the denoised image counts against the data, where these are as complete as at the centre of k-space."""

_STEPS = 3
"""Of conjugate gradients towards the data. A single coil on a Cartesian grid needs one."""

_RENEWAL = 3
"""Iterations for which the wavelets keep their phase."""


@dataclass(frozen=True)
class Splitting:
    """One case, in units in which its image has the typical level 1 and `normal` about the gain 1."""

    normal: Callable[[Tensor], Tensor]
    """KᴴW K, for the data's weights W."""
    right: Tensor
    """KᴴW f."""
    unit: Tensor
    sigma: Tensor
    """The noise in what has been measured."""
    steps: int
    nonnegative: bool

    @classmethod
    def of(cls, channel: Channel, dispersion: Tensor) -> "Splitting":
        """`dispersion` is the variance of data of weight 1."""
        operator, own, density = channel.operator, channel.fidelity.entry_weights, channel.operator.sample_weights()
        weights = own if density is None else density if own is None else own * density

        def normal(image: Tensor) -> Tensor:
            return operator.gram(image) if weights is None else channel.back_project(weights * operator(image))

        right = channel.back_project(channel.data if weights is None else weights * channel.data)
        probe = safe_divide(right, right.detach().abs().max())
        gain = (probe.conj() * normal(probe)).real.sum() / squared_magnitude(probe).sum()
        unit, spread = typical_level(right) / gain, 1 if density is None else density.square().sum() / density.sum()
        plain = operator.sampled() is not None and channel.data.ndim == right.ndim and not channel.nonnegative
        sigma = (dispersion.reshape(()) * spread / gain).sqrt() / unit
        return cls(
            lambda image: normal(image) / gain,
            right / (gain * unit),
            unit,
            sigma,
            1 if plain else _STEPS,
            channel.nonnegative,
        )

    def solved(self, shrinkage: Shrinkage, guides: Sequence[Detail], strength: Tensor, iterations: int) -> Tensor:
        """The image. `strength` is a factor on the last noise level."""
        last = strength * ((_LAST_SIGMA * self.sigma) ** 2 + _LEAST_SIGMA**2).sqrt()
        sigmas = _FIRST_SIGMA * (last / _FIRST_SIGMA) ** torch.linspace(0, 1, iterations, device=last.device).to(last)
        advance = functools.partial(self._advanced, shrinkage, guides)
        if torch.is_grad_enabled():
            from torch.utils.checkpoint import checkpoint

            advance = functools.partial(checkpoint, advance, use_reentrant=False, preserve_rng_state=False)
        image, dual = self.right, torch.zeros_like(self.right)
        for some in watched(sigmas.split(_RENEWAL), "Fitting"):
            image, dual = advance(image, dual, some)
        return self.unit * (image.clamp(min=0) if self.nonnegative else image)

    def _advanced(
        self, shrinkage: Shrinkage, guides: Sequence[Detail], image: Tensor, dual: Tensor, sigmas: Tensor
    ) -> tuple[Tensor, Tensor]:
        wavelets = Wavelets.like(image)
        for sigma in sigmas:
            denoised = shrinkage(image + dual, sigma, wavelets, guides)
            denoised = denoised.clamp(min=0) if self.nonnegative else denoised
            dual = _MEMORY * (dual + image - denoised)
            missed = self.right - self.normal(anchor := denoised - dual)
            image = anchor + conjugate_gradients(
                lambda x: self.normal(x) + _STIFFNESS * x, missed, self.steps, image.ndim
            )
        return image, dual
