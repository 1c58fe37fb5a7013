"""Data whose noise has a known variance."""

from torch import Tensor

from jointrecon_torch._core.tensors import check_nonnegative, safe_divide
from jointrecon_torch.model.fidelities import Gaussian


def with_variance(data: Tensor, variance: Tensor) -> Gaussian:
    """The data, weighted by 1 / `variance`, which broadcasts to them. A variance of 0 marks what was not measured."""
    check_nonnegative(variance, "variance")
    if not variance.any():
        raise ValueError("variance is 0 everywhere, which leaves no data.")
    return Gaussian(data, safe_divide(1, variance))
