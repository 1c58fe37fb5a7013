"""The true images from which a config simulates its data."""

from dataclasses import dataclass, field

from torch import Tensor

from jointrecon_torch.app.config.keys import about
from jointrecon_torch.app.config.schema import ChannelTable, PhantomTable
from jointrecon_torch.app.loading.files import Files
from jointrecon_torch.app.loading.grids import Grid, spread
from jointrecon_torch.simulation import Phantom, brain_phantom, phantom_from_labels


@dataclass(frozen=True, eq=False)
class TrueImage:
    """An image on its grid, with the masks that a phantom knows."""

    image: Tensor
    grid: Grid
    region: Tensor | None = None
    lesions: dict[str, Tensor] = field(default_factory=dict)


def make_phantom(table: PhantomTable, files: Files) -> tuple[Phantom, Grid]:
    """The built-in brain, or a phantom from a file of tissue labels."""
    with about("phantom"):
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


def subject_of(table: ChannelTable, files: Files, made: tuple[Phantom, Grid] | None) -> TrueImage | None:
    """What a simulated channel scans; None for a measured one."""
    if table.simulate is None:
        return None
    if table.simulate.image is not None:
        image, grid = files.image(table.simulate.image)
        return TrueImage(image, files.placed(grid, table))
    if made is None:
        raise ValueError("simulate needs an image, or the config a [phantom] table.")
    phantom, grid = made
    image = phantom.pet if (table.simulate.phantom or table.type) == "pet" else phantom.mri
    masks = {"PET lesion": phantom.pet_lesion, "MRI lesion": phantom.mri_lesion}
    lesions = {name: mask for name, mask in masks.items() if mask.any()}
    return TrueImage(image.to(files.precision), files.placed(grid, table), phantom.roi, lesions)
