"""Finds blobs in the force that the data exert on an image.

If the image is right, that force is noise. Whatever the image lacks stays in it as a blob. The report, the guard and
pooling's release all look for such blobs: by a band-pass filter, over its standard deviation on noise.
"""

from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor

from jointrecon_torch._core.tensors import MEDIAN_OF_ABSOLUTE_NORMAL, last_axes, squared_magnitude
from jointrecon_torch.model.channel import Channel

Blur = Callable[[Tensor, Any], Tensor]
"""`blur(image, width)`."""


def blobs(force: Tensor, blur: Blur, width: Any, surround: float) -> Tensor:
    """A blur less one that is `surround` times as wide, which removes the long tails of a back-projection."""
    return blur(force, width) - blur(force, surround * width)


def usual_size(scores: Tensor, inside: Tensor, ndim: int) -> Tensor:
    """The robust standard deviation of `scores` ≥ 0 within a mask, for each case, or NaN if that is empty.

    Errors of the model raise the scores everywhere. Only what stands out from that is a finding.
    """
    return torch.where(inside, scores, torch.nan).flatten(-ndim).nanmedian(-1).values / MEDIAN_OF_ABSOLUTE_NORMAL


def visibility(channel: Channel, information: Tensor, blob: Tensor) -> Tensor:
    """The signal-to-noise ratio of a `blob` in each case's data, whose inverse variances are `information`."""
    energy = information * squared_magnitude(channel.operator(blob))
    return energy.sum(last_axes(len(channel.operator.data_shape))).sqrt()
