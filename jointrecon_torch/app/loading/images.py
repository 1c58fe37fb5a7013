"""The channel whose data are an image."""

from jointrecon_torch.app.config.schema import Picture
from jointrecon_torch.app.loading.files import Files
from jointrecon_torch.app.loading.gaussian import simulated, weighted
from jointrecon_torch.app.loading.simulated import TrueImage
from jointrecon_torch.data.grids import Grid
from jointrecon_torch.model.channel import Channel
from jointrecon_torch.physics.images import InputImage, blur_on, on_image_grid


def build_image(table: Picture, files: Files, subject: TrueImage | None) -> tuple[Channel, Grid]:
    """Denoising or deblurring, on the data's own grid."""
    if table.data is not None:
        data, grid = files.image(table.data.model_copy(update={"within_grid": None}))
        grid = files.placed(grid, table)
    else:
        assert subject is not None
        grid = subject.grid
    operator = blur_on(grid, table.fwhm)
    if subject is not None:
        data = simulated(operator, subject, table)
    return Channel(operator, weighted(data, table, files), table.nonnegative), grid


def image_on_grid(name: str, table: Picture, channel: Channel, own: Grid, grid: Grid) -> tuple[Channel, InputImage]:
    """The named channel for images on `grid`, and its input. With `within_grid`, its data are cut to that grid."""
    return on_image_grid(name, channel, own, grid, table.fwhm, cut=bool(table.data and table.data.within_grid))
