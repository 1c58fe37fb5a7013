"""The pooled image of one case."""

from collections.abc import Sequence
from typing import NamedTuple

from torch import Tensor

from jointrecon_torch.methods.pooled.release import hold_of
from jointrecon_torch.methods.pooled.trial import Trial
from jointrecon_torch.model.noise import Noise
from jointrecon_torch.optimise.evidence import Evidence
from jointrecon_torch.optimise.plain import quick_reconstruction
from jointrecon_torch.regularisers.likeness import Guided, Likeness, reach_of

_SMOOTH, _UNGUIDED, _GUIDED = 200.0, 80.0, 300.0
"""Strengths: of the first image, and where the two searches begin. A guide that fits its PET bears the last one."""

_FIRMER = 1.2
"""For counts, on the strength that predicts best. The release gives contrast back, so the rest bears a little more."""

_FIRST, _FINAL, _AFTER = 25, 35, 25
"""Evaluations for the first image, for the fit to all data, and after the release. Twice as many change little."""

_START_BLUR = 0.2
"""In reaches. It makes MLEM's image about as smooth as the first fit, which takes a whole scanner far longer."""

_NEGLIGIBLE = 0.05
"""An image whose share of the mix stays below this is not fitted."""


class Pooled(NamedTuple):
    """An image, and how it came about."""

    image: Tensor
    borrowed: Tensor
    """From 0 to 1: how far each voxel follows the guides."""
    strength: float
    support: float
    """The log-likelihood ratio of the withheld data, for an image that follows the guides closely over one without."""


def pooled(
    noise: Noise,
    rough: Tensor,
    guides: Sequence[Tensor],
    axis_weights: tuple[float, ...],
    strength: float | None,
    trusting: bool = False,
    evaluations: int | None = None,
) -> Pooled:
    """Reconstruct `noise.channel`, from a `rough` image that is ≥ 0 and not all 0. The options are `Pooling`'s."""
    final, after = evaluations or _FINAL, evaluations or _AFTER
    whole = Evidence.of(noise, rough)
    likeness = Likeness(reach_of(rough, axis_weights), axis_weights, of_image=noise.correlations[0] is not None)
    plain = likeness.unguided(rough.shape)
    if trusting and strength is not None:
        if whole.channel.fidelity.counted:
            smooth = likeness.blur(quick_reconstruction(whole.channel, _FIRST, rough), _START_BLUR)
        else:
            smooth = whole.fit(plain, _SMOOTH, rough, _FIRST)
        if not guides:
            return Pooled(whole.rescaled(whole.fit(plain, strength, smooth, final)), 0 * rough, strength, 0.0)
        penalty = likeness.guided([likeness.features(guide, smooth) for guide in guides])
        guided, hold = _released(whole, likeness, penalty, strength, smooth, evaluations or _FIRST, after)
        return Pooled(whole.rescaled(guided), hold, strength, 0.0)

    trial = Trial.of(whole, noise)
    smooth = trial.kept.fit(plain, _SMOOTH, rough, _FIRST)
    alone = trial.best(plain, trial.at(plain, _UNGUIDED, smooth))
    if not guides:
        strength = strength or alone.strength
        return Pooled(whole.rescaled(whole.fit(plain, strength, alone.image, final)), 0 * rough, strength, 0.0)

    penalty = likeness.guided([likeness.features(guide, smooth) for guide in guides])
    close = trial.at(penalty, _GUIDED * likeness.firmness, smooth)
    trust, support = trial.trust(close, alone, likeness), alone.misfit - close.misfit
    image, start = alone.image, close.image
    if trust.min() < 1 - _NEGLIGIBLE:
        image = whole.fit(plain, alone.strength, image, after)
    if (trust * rough).sum() <= _NEGLIGIBLE * rough.sum():
        return Pooled(whole.rescaled(image), 0 * rough, alone.strength, support)
    share = ((trust - _NEGLIGIBLE) / (1 - 2 * _NEGLIGIBLE)).clamp(0, 1)
    if strength is None:
        best = trial.within(share, alone.image).best(penalty, close)
        strength, start = best.strength * (1 if likeness.of_image else _FIRMER), best.image
    del trial  # A whole scanner's takes gigabytes.
    guided, hold = _released(whole, likeness, penalty, strength, start, final, after)
    return Pooled(whole.rescaled(image.lerp(guided, share)), share * hold, strength, support)


def _released(
    whole: Evidence, likeness: Likeness, penalty: Guided, strength: float, start: Tensor, before: int, after: int
) -> tuple[Tensor, Tensor]:
    """The fit to all data with its blobs given back, and the share of its ties that each voxel has kept."""
    guided = whole.fit(penalty, strength, start, before)
    hold = hold_of(whole, guided, likeness)
    return whole.fit(penalty.loosened(hold), strength, guided, after), hold
