"""What Cartesian and non-Cartesian MRI share: the receive coils."""

import torch
from torch import Tensor

from jointrecon_torch.operators.base import LinearOperator
from jointrecon_torch.tensors import Shape, check_finite, precision_of, to_tensor, with_precision


class CoilEncoding(LinearOperator):
    """An operator that sees the image through sensitivities `(n, *shape)`, or directly if there are none."""

    coils: Tensor | None

    def __init__(
        self, shape: Shape, samples: Shape, coils: Tensor | None, precision: torch.dtype | None = None
    ) -> None:
        if coils is not None:
            coils = to_tensor(coils, "coils")
            if tuple(coils.shape[1:]) != shape or not len(coils):
                raise ValueError(
                    f"coils must have the shape (number of coils, {', '.join(map(str, shape))}), "
                    f"not {tuple(coils.shape)}."
                )
            if coils.requires_grad:
                raise ValueError("There is no gradient with respect to the coils. Pass coils.detach().")
            check_finite(coils, "coils")
            precision = precision or precision_of(coils) or torch.get_default_dtype()
            coils = with_precision(coils, precision).resolve_conj().contiguous()
        super().__init__(shape, samples if coils is None else (len(coils), *samples))
        self.register_buffer("coils", coils)

    def _spread(self, image: Tensor) -> Tensor:
        """The image as each coil sees it."""
        return image if self.coils is None else image.unsqueeze(-len(self.shape) - 1) * self.coils

    def _combine(self, images: Tensor) -> Tensor:
        """The adjoint of `_spread`."""
        return images if self.coils is None else (images * self.coils.conj()).sum(-len(self.shape) - 1)
