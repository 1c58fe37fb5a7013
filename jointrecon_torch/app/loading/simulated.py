"""The true images from which a config simulates its data."""

from dataclasses import dataclass, field

from torch import Tensor

from jointrecon_torch.app.config.keys import about
from jointrecon_torch.app.config.schema import ChannelTable, PhantomTable
from jointrecon_torch.app.loading.files import Files
from jointrecon_torch.app.loading.lifelike import make_lifelike
from jointrecon_torch.data.grids import Grid, spread
from jointrecon_torch.simulation import LifelikePhantom, Phantom, brain_phantom, phantom_from_labels

LESION_TITLES = {
    "pet_lesion": "PET lesion",
    "pet_small_lesion": "Small PET lesion",
    "pet_deficit": "PET deficit",
    "mri_lesion": "MRI lesion",
}
"""What reports call the masks of a phantom."""

_LIFELIKE_KEYS = ("randoms", "scatter", "true_fwhm", "rotation", "shift")


@dataclass(frozen=True, eq=False)
class TrueImage:
    """An image on its grid, with the masks that a phantom knows. If it has a `head`, the data come from that."""

    image: Tensor
    grid: Grid
    region: Tensor | None = None
    lesions: dict[str, Tensor] = field(default_factory=dict)
    head: LifelikePhantom | None = None


def make_phantom(table: PhantomTable, files: Files) -> tuple[Phantom | LifelikePhantom, Grid]:
    """The built-in brain, or a phantom from a file of tissue labels."""
    with about("phantom"):
        if table.lifelike:
            return make_lifelike(table, files)
        if table.labels is None:
            if table.shape is None or table.levels is not None:
                raise ValueError("the built-in phantom needs a shape, and takes no levels. Or give labels.")
            sizes = table.voxel_size and spread(table.voxel_size, len(table.shape), "voxel_size")
            phantom = brain_phantom(table.shape, sizes or None, table.seed, lesion_radius=table.lesion_radius)
            return phantom, Grid.of(table.shape, phantom.voxel_size)
        labels, whole = files.image(table.labels)
        grid = whole.resized(table.shape, table.voxel_size)
        levels: dict = {int(label): tuple(pair) for label, pair in (table.levels or {}).items()}
        phantom = phantom_from_labels(
            labels,
            whole.spacing,
            shape=grid.shape,
            target_voxel_size=grid.spacing,
            levels=levels or None,
            lesion_radius=table.lesion_radius,
        )
        return phantom, grid


def subject_of(
    table: ChannelTable, files: Files, made: tuple[Phantom | LifelikePhantom, Grid] | None
) -> TrueImage | None:
    """What a simulated channel scans; None for a measured one."""
    if table.simulate is None:
        return None
    head = made[0] if made and isinstance(made[0], LifelikePhantom) and table.simulate.image is None else None
    if head is None and (given := [key for key in _LIFELIKE_KEYS if getattr(table.simulate, key) is not None]):
        raise ValueError(f"simulate takes {', '.join(given)} only for a [phantom] with lifelike = true.")
    if table.simulate.image is not None:
        image, grid = files.image(table.simulate.image)
        return TrueImage(image, files.placed(grid, table))
    if made is None:
        raise ValueError("simulate needs an image, or the config a [phantom] table.")
    phantom, grid = made
    image = phantom.pet if (table.simulate.phantom or table.type) == "pet" else phantom.mri
    masks = {title: getattr(phantom, name) for name, title in LESION_TITLES.items() if hasattr(phantom, name)}
    lesions = {name: mask for name, mask in masks.items() if mask.any()}
    return TrueImage(image.to(files.precision), files.placed(grid, table), phantom.roi, lesions, head)
