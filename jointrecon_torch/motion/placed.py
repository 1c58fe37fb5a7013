"""The motion as part of a channel's operator."""

import torch
from torch import Tensor

from jointrecon_torch.operators.base import LinearOperator
from jointrecon_torch.operators.rigid import Rigid

_COVERED = 0.3
"""Only the cubic's fringes, which are partly negative, reach a voxel that has less than this share of a whole one."""


class _Placed(Rigid):
    """The motion before a non-negative operator, such as PET's, whose steps and MLEM need positive column sums."""

    nonnegative_entries = True
    covered: Tensor

    def __init__(self, rigid: Rigid) -> None:
        super().__init__(rigid.shape, rigid.shift, rigid.rotation, rigid.voxel_size)
        self.outside = rigid.outside
        self.register_buffer("covered", super()._adjoint(torch.ones(self.shape, device=rigid.shift.device)) > _COVERED)

    def _forward(self, x: Tensor) -> Tensor:
        return super()._forward(self.covered * x)

    def _adjoint(self, y: Tensor) -> Tensor:
        return self.covered * super()._adjoint(y)

    def of_case(self, index: tuple[int, ...]) -> Rigid:
        return _Placed(super().of_case(index)) if self.batch else self


def with_motion(operator: LinearOperator, rigid: Rigid) -> LinearOperator:
    """The operator that first moves the image to where the object lay in the scan."""
    return operator @ (_Placed(rigid) if operator.nonnegative_entries else rigid)
