"""The Gaussian data term of a config's channel."""

from torch import Tensor

from jointrecon_torch._core.tensors import with_precision
from jointrecon_torch.app.config.schema import MRI, ChannelTable, Picture
from jointrecon_torch.app.loading.files import Files
from jointrecon_torch.app.loading.lifelike import lifelike_signal
from jointrecon_torch.app.loading.simulated import TrueImage
from jointrecon_torch.model.fidelities import Gaussian
from jointrecon_torch.operators.base import LinearOperator
from jointrecon_torch.physics.variance import with_variance
from jointrecon_torch.simulation import gaussian_data


def weighted(data: Tensor, table: ChannelTable, files: Files) -> Gaussian:
    """The data, weighted by the table's variance if it has one."""
    return Gaussian(data) if table.variance is None else with_variance(data, files.array(table.variance))


def simulated(operator: LinearOperator, subject: TrueImage, table: MRI | Picture) -> Tensor:
    assert table.simulate is not None
    image = subject.image
    if subject.head is not None:
        image = with_precision(lifelike_signal(subject.head, table), image.dtype)
    return gaussian_data(operator, image, table.simulate.noise or 0, table.simulate.seed)
