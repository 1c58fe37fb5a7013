from dataclasses import dataclass
import torch
from torch import Tensor
from jointrecon_torch.solvers.track import Track


@dataclass(frozen=True)
class Guard:
    threshold: float = 4.5
    start: int = 20
    every: int = 5
