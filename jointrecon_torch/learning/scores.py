"""What a tuning maximises for one case: its joint SSIM, the likelihood of withheld data, or minus a user's loss."""

from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import Any, NamedTuple

import torch
from torch import Tensor

from jointrecon_torch._core.tensors import check_choice, last_axes, safe_divide, squared_magnitude
from jointrecon_torch.learning.case import Case
from jointrecon_torch.methods.result import Result
from jointrecon_torch.model.channel import Channel
from jointrecon_torch.model.fidelities import Gaussian
from jointrecon_torch.model.noise import Noise, white_noise
from jointrecon_torch.model.withheld import Withheld, noisier_pair, split, weighed

Loss = Callable[[Any, Any], Tensor]

_SHARE = 0.2
"""Of the data, to withhold. With more, the best parameters for the rest would be those of a poorer scan."""

_FLOOR = 0.002
"""This share of the mean count is added to each prediction. A count where the image is 0 would otherwise rule."""


class Measure(NamedTuple):
    """`score(model, case)` has one value for each member of a batch. Higher is better."""

    name: str
    score: Callable[[Callable[[Any], Any], Any], Tensor]
    separate: bool = False
    """Whether one channel's score is so rough in another's parameters that it would drown that one's own gradient."""


def measure_of(loss: Loss | str | None, scored: Sequence[bool]) -> Measure:
    """For the argument `loss` of `tune`. By default it depends on whether the cases have truths."""
    if callable(loss):
        function = loss
        return Measure("negative loss", lambda model, case: -_checked(function(model(case), case)))
    if loss is None:
        loss = "ssim" if any(scored) else "withheld"
    check_choice(loss, ("ssim", "withheld"), "loss, unless it is a function,")
    if loss == "ssim":
        return Measure("joint SSIM", _joint_ssim)
    return Measure("withheld log-likelihood", _likelihood, separate=True)


def _joint_ssim(model: Callable[[Any], Any], case: Any) -> Tensor:
    return _as_case(case).ssim(_images(model(case), case)).sum(-1)


def _likelihood(model: Callable[[Any], Any], case: Any) -> Tensor:
    """The model sees most of each channel's data, and no truth. The score is the log-likelihood of the rest.

    That of the noisiest channel counts in full, and the others as much less as their signal is stronger. A sharp MRI
    would otherwise have the PET's parameters serve its own last digits.
    """
    kept, withheld = zip(*map(_parts, _as_case(case).channels), strict=True)
    images = _images(model(Case(kept, priors=case.priors)), case)
    misfits = torch.stack(list(map(_misfit, images, kept, withheld)))
    with torch.no_grad():
        signals = torch.stack(list(map(_signal, case.channels, withheld)))
    return -(misfits * signals.amin(0) / signals).sum(0)


def _misfit(image: Tensor, channel: Channel, withheld: Withheld) -> Tensor:
    (fidelity, weights), prediction = withheld, channel.operator(image)
    axes = last_axes(len(channel.operator.data_shape))
    if fidelity.counted and fidelity.exposure is None:
        prediction = prediction + _FLOOR * fidelity.data.mean(axes, keepdim=True)
    terms = torch.where(weights > 0, fidelity.terms(fidelity.interior(prediction)), 0)
    return (weights * terms).sum(axes, dtype=torch.float64)


def _signal(channel: Channel, withheld: Withheld) -> Tensor:
    """The sum of the squared signal-to-noise ratios of its data. For counts that goes with their number."""
    fidelity, axes = channel.fidelity, last_axes(len(channel.operator.data_shape))
    squares = withheld.weights * fidelity.inverse_variance() * squared_magnitude(fidelity.signal)
    return squares.sum(axes, dtype=torch.float64).clamp(min=1)


@torch.no_grad()
def _parts(channel: Channel) -> tuple[Channel, Withheld]:
    """The same split at each call, so that the steps of a tuning can be compared."""
    noise = Noise.of(channel)
    complete = bool(noise.seen.all()) and channel.operator.sample_weights() is None
    if complete and isinstance(channel.fidelity, Gaussian) and not any(noise.correlations):
        # With holes in them, these data would ask for the parameters of an undersampled scan.
        spread = safe_divide(noise.dispersion, channel.fidelity.inverse_variance()).sqrt()
        kept, withheld = noisier_pair(channel, spread * white_noise(channel.data), _SHARE)
        return replace(channel, fidelity=kept), Withheld(withheld, _SHARE * noise.weights)
    kept, withheld = split(channel, noise, _SHARE)
    return replace(channel, fidelity=kept), weighed(withheld, noise, _SHARE)


def _as_case(case: Any) -> Case:
    if not isinstance(case, Case):
        raise TypeError(
            f"Each case must be a Case, as in Case(channels, truths), not a {type(case).__name__}. A DataLoader needs "
            "collate_fn=Case.stack, or batch_size=None. For anything else, give a loss of your own."
        )
    return case


def _images(output: Any, case: Case) -> Sequence[Tensor]:
    images = output.images if isinstance(output, Result) else [output] if isinstance(output, Tensor) else output
    if not isinstance(images, Sequence) or len(images) != len(case.channels):
        raise TypeError(
            f"The model must return a Result, or an image for each of the {len(case.channels)} channels. For "
            "anything else, give a loss of your own."
        )
    return images


def _checked(value: Any) -> Tensor:
    if not isinstance(value, Tensor) or not value.is_floating_point():
        raise TypeError(f"The loss must return a real tensor, not a {getattr(value, 'dtype', type(value).__name__)}.")
    return value
