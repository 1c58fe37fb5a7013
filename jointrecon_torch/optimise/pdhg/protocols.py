"""What PDHG asks of the two halves of min H(K u) + R(u). Anything that has these methods plugs in."""

from typing import Any, NamedTuple, Protocol

from torch import Tensor


class DualState(Protocol):
    """The variables of a data term."""

    @property
    def dual_image(self) -> Tensor:
        """Kᴴy₁, which tends to the derivative of H(K u) by u."""


class DataTerm(Protocol):
    """The term H(K u), with its dual variable y₁. Tensors with one value for each case are `(*batch, 1, ...)`."""

    @property
    def alpha(self) -> Tensor:
        """The factor by which the paper's objective exceeds the solver's."""

    @property
    def scale(self) -> Tensor:
        """The typical contrast of each case's image."""

    @property
    def stiffness(self) -> Tensor:
        """The data term's share c of 1/τ. With the dual steps σ it obeys Kᴴ diag(σ) K ≤ diag(c)."""

    def begin(self, image: Tensor) -> Any:
        """The `DualState` to start from."""

    def ascend(self, state: Any, image: Tensor) -> Any:
        """The next `DualState`: y₁ ← prox of σH* at y₁ + σ K (2u − u_old), for the new `image` u."""

    def misfit(self, state: Any) -> Tensor:
        """H(K u), `(*batch,)`."""

    def conjugate(self, state: Any) -> Tensor:
        """H*(y₁), `(*batch,)`."""


class Optimality(NamedTuple):
    """A regulariser's part in the stopping test, pixel by pixel."""

    value: Tensor
    """R."""
    image: Tensor
    """The distance of Kᴴy₁ − div y₂ − div y₃ from the dual cone of the constraint on u."""
    auxiliary: Tensor
    """|div y₃ − div y₄|."""


class Regulariser(Protocol):
    """The term R, with variables of its own. It is built for the data term's `stiffness` c."""

    def descend(self, image: Tensor, dual_image: Tensor, variables: Any) -> tuple[Tensor, Any]:
        """Step towards the minimiser of R(u) + ⟨dual_image, u⟩ + ½ c |u − image|².

        Where autograd is off, `variables` may be overwritten.
        """

    def optimality(self, image: Tensor, dual_image: Tensor, variables: Any) -> Optimality:
        """Evaluate R and the dual constraints."""


class InnerState(NamedTuple):
    """All variables of PDHG. Handing them to the next solve is the warm start."""

    image: Tensor
    data: Any
    """A `DualState`."""
    regulariser: Any
