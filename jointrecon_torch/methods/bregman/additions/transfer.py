"""Contrast transfer: the part of an image that is a function of the other images' intensities.

Edges say where an image may jump, but not by how much, so small structures stay as noisy as their own few
counts. Tissues that look alike in one scan tend to look alike in another. The template m = Σⱼ fⱼ(|uⱼ|) pools
the data of all such pixels, and the regulariser then acts on what is left, u − m.
"""

from collections.abc import Sequence

import torch
from torch import Tensor

from jointrecon_torch._core.tensors import last_axes, safe_divide, safe_sqrt, squared_magnitude, total
from jointrecon_torch.methods.bregman.additions.protocol import Addition, Memory, Step
from jointrecon_torch.regularisers.edges import phase_of

_REFIT_EVERY = 5
"""Bregman iterations between fits, while the other images change. A fit costs as much as three iterations."""

_KNOTS = 24
"""Of each piecewise linear function f: several for each tissue that a brain MRI tells apart."""

_PIXELS_AT_ONCE = 600_000
"""Small images share a pass of the operator, which is quicker. Large ones would only take more memory."""

_SMOOTHING = 1e-3
"""Ties neighbouring knots together, so that those which few pixels reach are still determined."""

_FAILED = 0.05
"""The share of the data that the template may leave unexplained. It is below 0.01 on the BrainWeb phantoms, with their
lesions, and above 0.1 on lifelike and real brains."""

_CERTAIN = 3.0
"""Standard deviations: the usual bound."""


class Transfer(Addition):
    """What `transfer=True` adds."""

    def before(self, step: Step, memory: Memory) -> Step:
        ages = [lender.iterations for lender in step.lenders]
        if step.iteration % _REFIT_EVERY == 0 and ages != memory.get("fitted_at"):
            with torch.set_grad_enabled(step.exact and torch.is_grad_enabled()):
                template, unexplained = _fit_template(step)
            memory.update(template=template, unexplained=unexplained.detach(), fitted_at=ages)
        return step.replace(template=memory.get("template"))

    def finish(self, step: Step, memory: Memory) -> Step:
        # The state of an earlier release has a template without this figure.
        if "unexplained" in memory and (worst := memory["unexplained"].max()) > _FAILED:
            case = f" in case {int(memory['unexplained'].argmax())}" if step.channel.batch else ""
            memory["warning"] = (
                f"Contrast transfer has failed for {step.channel.name}{case}: no function of the other images' "
                f"intensities explains its data, and the best misses {100 * worst:.0f} % of them. The image's fine "
                "detail is then false. Leave transfer out, or leave all parameters to be chosen."
            )
        return step


def _fit_template(step: Step) -> tuple[Tensor, Tensor]:
    """The template that explains the data best, by least squares weighted with the noise near the image.

    Also returns, for each case, the share of the data's weighted norm that it leaves unexplained beyond their noise.
    """
    channel, image, guides = step.channel, step.image, [lender.image for lender in step.lenders]
    ndim, batch = len(channel.shape), channel.batch
    root = safe_sqrt(step.noise.curvature(image))
    phase = phase_of(image, ndim) if image.is_complex() else 1
    levels = [_levels(guide.abs() if guide.is_complex() else guide, ndim).to(root.dtype) for guide in guides]
    knots = [(level, knot) for level in levels for knot in range(_KNOTS)]

    def columns_of(pairs: Sequence[tuple[Tensor, int]]) -> Tensor:
        hats = torch.stack([(phase * _hat(*pair)).expand(image.shape) for pair in pairs])
        return (root * channel.operator(hats)).reshape(len(pairs), *batch, -1).movedim(0, -2)

    group = max(1, _PIXELS_AT_ONCE // image.numel())
    columns = torch.cat([columns_of(knots[k : k + group]) for k in range(0, len(knots), group)], dim=-2)
    normal = (columns.conj() @ columns.mT).real.double()
    right = (columns.conj() @ (root * channel.fidelity.signal).reshape(*batch, -1, 1)).real.double()

    identity = torch.eye(len(knots), dtype=normal.dtype, device=normal.device)
    slopes = identity.unflatten(0, (len(guides), _KNOTS)).diff(dim=1).flatten(0, 1)
    size = normal.diagonal(dim1=-2, dim2=-1).mean(-1)[..., None, None]
    penalty = _SMOOTHING * torch.where(size > 0, size, 1) * (slopes.T @ slopes + 1e-3 * identity)
    values = torch.linalg.solve(normal + penalty, right).to(root.dtype).reshape(*batch, len(knots), *[1] * ndim)
    terms = zip(values.unbind(len(batch)), knots, strict=True)
    fitted = (values.reshape(*batch, 1, -1).to(columns.dtype) @ columns).reshape(channel.data.shape)
    return phase * total(value * _hat(*pair) for value, pair in terms), _unexplained(step, root, fitted)


def _unexplained(step: Step, root: Tensor, fitted: Tensor) -> Tensor:
    """`fitted` is K m times `root`, the square root of the weights, so this needs no further projection."""
    fidelity, axes = step.channel.fidelity, last_axes(len(step.channel.operator.data_shape))
    signal = root * fidelity.signal
    noise = step.noise.dispersion * (
        root.square() * fidelity.data if fidelity.counted else (root > 0).expand(signal.shape)
    )
    left = squared_magnitude(signal - fitted) - noise
    # The sum scatters, and only what is beyond that counts.
    excess = left.sum(axes) - _CERTAIN * torch.linalg.vector_norm(left, dim=axes)
    return safe_divide(excess.clamp(min=0), squared_magnitude(signal).sum(axes)).sqrt()


def _levels(guide: Tensor, ndim: int) -> Tensor:
    low, high = guide.amin(last_axes(ndim), keepdim=True), guide.amax(last_axes(ndim), keepdim=True)
    return (_KNOTS - 1) * safe_divide(guide - low, high - low)


def _hat(level: Tensor, knot: int) -> Tensor:
    return (1 - (level - knot).abs()).clamp(min=0)
