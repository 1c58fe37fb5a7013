"""The Gaussian data term of a config's channel."""

from torch import Tensor

from jointrecon_torch._core.tensors import check_nonnegative, safe_divide, with_precision
from jointrecon_torch.app.config.schema import MRI, ChannelTable, Picture
from jointrecon_torch.app.loading.files import Files
from jointrecon_torch.app.loading.lifelike import lifelike_signal
from jointrecon_torch.app.loading.simulated import TrueImage
from jointrecon_torch.model.fidelities import Gaussian
from jointrecon_torch.operators.base import LinearOperator
from jointrecon_torch.simulation import gaussian_data


def weighted(data: Tensor, table: ChannelTable, files: Files) -> Gaussian:
    """The data, weighted by 1 / variance. A variance of 0 marks an entry that was not measured."""
    if table.variance is None:
        return Gaussian(data)
    variance = files.array(table.variance)
    check_nonnegative(variance, "variance")
    if not variance.any():
        raise ValueError("variance is 0 everywhere, which leaves no data.")
    return Gaussian(data, safe_divide(1, variance))


def simulated(operator: LinearOperator, subject: TrueImage, table: MRI | Picture) -> Tensor:
    assert table.simulate is not None
    image = subject.image
    if subject.head is not None:
        image = with_precision(lifelike_signal(subject.head, table), image.dtype)
    return gaussian_data(operator, image, table.simulate.noise or 0, table.simulate.seed)
