"""How an addition joins the iteration: by a hook before each Bregman step of its channel, and one after it."""

from dataclasses import dataclass, replace
from typing import Any, NamedTuple

from torch import Tensor

from jointrecon_torch.model.channel import Channel
from jointrecon_torch.solvers.automatic.noise import Noise
from jointrecon_torch.solvers.inner.subproblem import Estimate, Subproblem

Memory = dict[str, Any]
"""What an addition keeps from step to step: tensors, numbers, text, and lists of them. It is part of `result.state`.

Replace its entries rather than changing them in place. A map under "disagreement" appears in `result.disagreement`.
"""


class Lender(NamedTuple):
    """Another channel or a prior, as the previous iteration left it."""

    image: Tensor
    edges: Tensor
    """Its subgradient q, `(*batch, ndim, *shape)`."""
    iterations: int
    """How often the image has changed: 0 for a prior."""


@dataclass(frozen=True)
class Step:
    """One Bregman step of one channel. A hook returns it as it is, or changed by `step.replace(...)`."""

    image: Tensor
    """`(*batch, *shape)`: before the step the previous image, and after it the new one."""
    alpha: Tensor
    weights: list[Tensor]
    """The own weight, and then each lender's. Like `alpha`, they broadcast to the image."""
    lenders: list[Lender]
    iteration: int
    """The number of earlier steps."""
    planned: int | None
    """The number of steps in all; None if the data decide."""
    subproblem: Subproblem
    estimate: Estimate
    noise: Noise
    directional: bool = False
    """Whether the lenders' edges are normals ξ for directional TV, rather than subgradients."""
    template: Tensor | None = None
    """An image m, so that the regulariser acts on u − m."""

    @property
    def channel(self) -> Channel:
        return self.subproblem.channel

    def replace(self, **changes: Any) -> "Step":
        """A copy with other values."""
        return replace(self, **changes)


class Addition:
    """Something that a channel does beyond the paper's iteration. Override either hook, or both.

    Keep settings in the object and whatever changes in `memory`, so that the run can be stored and resumed.
    """

    @property
    def earliest_stop(self) -> int:
        """The iterations that it needs to do its work. The automatic stop is patient until then."""
        return 0

    def before(self, step: Step, memory: Memory) -> Step:
        """Change what the step solves: its `alpha`, `weights`, `lenders`, `directional` or `template`."""
        return step

    def after(self, step: Step, memory: Memory) -> Step:
        """Change the `image` that it gave. The next step goes on from there.

        With the automatic stop, this is also called for the twin, whose `memory` is thrown away.
        """
        return step
