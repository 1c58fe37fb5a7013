"""The built-in network of the learned step: a small U-Net for PET beside an MRI."""

from pathlib import Path
from typing import Any

import torch
from torch import Tensor, nn
from torch.nn import functional

from jointrecon_torch._core import checkpoint

SHIPPED = Path(__file__).with_name("brain.pt")
"""What `jointrecon train` makes without options."""

_KIND = "refining network"

_WIDTHS = (16, 48, 64)
"""Of the features at each scale. The finest costs most time, and the coarsest most of the file's size."""

_AIR = 0.05
"""In units of the typical level."""


class _Gated(nn.Module):
    """A residual block. Its product lets the local contrast of the PET scale the detail of the MRI."""

    def __init__(self, width: int) -> None:
        super().__init__()
        self.spread = nn.Conv2d(width, width, 3, padding=1)
        self.value, self.gate = nn.Conv2d(width, width, 1), nn.Conv2d(width, width, 1)

    def forward(self, features: Tensor) -> Tensor:
        spread = functional.silu(self.spread(features))
        return features + self.value(spread) * self.gate(spread).sigmoid()


class RefiningNetwork(nn.Module):
    """Maps `(slices, 2 + guides, rows, columns)` to `(slices, 1, rows, columns)`. Untrained, it changes nothing.

    It sees about 60 pixels across. It gives the mean of its images for each guide, and outside training for each
    quarter turn of the slice.
    """

    def __init__(self) -> None:
        super().__init__()
        fine, middle, coarse = _WIDTHS
        self.first = nn.Sequential(nn.Conv2d(3, fine, 3, padding=1), _Gated(fine))
        self.down = nn.ModuleList(
            [
                nn.Sequential(nn.Conv2d(fine, middle, 2, 2), _Gated(middle)),
                nn.Sequential(nn.Conv2d(middle, coarse, 2, 2), _Gated(coarse), _Gated(coarse)),
            ]
        )
        self.up = nn.ModuleList([nn.ConvTranspose2d(coarse, middle, 2, 2), nn.ConvTranspose2d(middle, fine, 2, 2)])
        self.merge = nn.ModuleList(nn.Sequential(_Gated(width), _Gated(width)) for width in (middle, fine))
        self.last = nn.Conv2d(fine, 1, 3, padding=1)
        for parameter in self.last.parameters():
            nn.init.zeros_(parameter)

    def settings(self) -> dict[str, Any]:
        """It takes no keywords."""
        return {}

    def forward(self, inputs: Tensor) -> Tensor:
        images = []
        for turns in range(1 if self.training else 4):
            image, refitted, *guides = inputs.rot90(turns, (2, 3)).split(1, 1)
            images += [self._refined(image, refitted, guide).rot90(-turns, (2, 3)) for guide in guides]
        return torch.stack(images).mean(0)

    def _refined(self, image: Tensor, refitted: Tensor, guide: Tensor) -> Tensor:
        # The noise of counts goes with the root of their level.
        root, (rows, columns) = (image.clamp(min=0) + 0.1).sqrt(), image.shape[-2:]
        features = torch.cat([3 * (root - 0.8), 6 * (refitted - image) / root, 3 * (guide - 0.7)], 1)
        features = functional.pad(features, (0, -columns % 4, 0, -rows % 4), mode="replicate")
        scales = [self.first(features.contiguous(memory_format=torch.channels_last))]
        for down in self.down:
            scales.append(down(scales[-1]))
        features = scales.pop()
        for up, merge in zip(self.up, self.merge, strict=True):
            features = merge(up(features) + scales.pop())
        change = 0.3 * root * self.last(features)[..., :rows, :columns]
        if self.training:
            return image + change
        # Training hardly minds a faint haze in the air, but the lines that pass by the head do.
        return image + change * (functional.max_pool2d(image, 5, 1, 2) / _AIR).clamp(0, 1).square()


def save_network(network: RefiningNetwork, path: Path, about: dict[str, Any]) -> None:
    """`about` says how it was trained."""
    state = {name: tensor.cpu().contiguous() for name, tensor in network.state_dict().items()}
    checkpoint.save(path, _KIND, {**about, "state": state})


def load_network(path: Path) -> RefiningNetwork:
    """Frozen, and on the CPU."""
    state = checkpoint.load(path, _KIND, "Give a file that jointrecon train wrote.")["state"]
    with torch.device("meta"):  # Random starting weights would move the global generator.
        network = RefiningNetwork()
    with torch.inference_mode(False):
        network.load_state_dict({name: tensor.clone() for name, tensor in state.items()}, assign=True)
    return network.requires_grad_(False).eval()
