"""The data of a config whose phantom is lifelike. They come from its fine grid, whatever the channel's type."""

from typing import Any

from torch import Tensor

from jointrecon_torch.app.config.keys import Table
from jointrecon_torch.app.config.schema import MRI, PET, PhantomTable, Picture, Simulate
from jointrecon_torch.app.loading.files import Files
from jointrecon_torch.data.grids import Grid, spread
from jointrecon_torch.operators.pet.cylinder import CylindricalScanner
from jointrecon_torch.operators.pet.scanners import Scanner
from jointrecon_torch.simulation import LifelikePhantom, lifelike_phantom
from jointrecon_torch.simulation.lifelike.images import activity_image
from jointrecon_torch.simulation.lifelike.scan import RANDOMS, SCATTER, PETData, pet_data, true_blur


def make_lifelike(table: PhantomTable, files: Files) -> tuple[LifelikePhantom, Grid]:
    """The procedural head, or one from a file of tissue labels."""
    options = _given(table, "seed", "tracer", "lesions", "height")
    if table.tissues is not None:
        if wrong := [label for label in table.tissues if not label.isdecimal()]:
            raise ValueError(f'tissues maps whole numbers to names, as in {{ 2 = "grey" }}, not {wrong[0]!r}.')
        options["tissues"] = {int(label): name for label, name in table.tissues.items()}
    if table.labels is not None:
        labels, whole = files.image(table.labels)
        grid = whole.resized(table.shape, table.voxel_size)
        return lifelike_phantom(grid.shape, grid.spacing, labels=labels, label_size=whole.spacing, **options), grid
    if table.shape is None:
        raise ValueError("the built-in phantom needs a shape. Or give labels.")
    sizes = spread(table.voxel_size, len(table.shape), "voxel_size") if table.voxel_size else None
    head = lifelike_phantom(table.shape, sizes, **options)
    return head, Grid.of(table.shape, head.voxel_size)


def lifelike_counts(head: LifelikePhantom, table: PET, scanner: Scanner | CylindricalScanner) -> PETData:
    """A PET channel's counts, with the factors and the background that go with them."""
    simulate = table.simulate
    assert simulate is not None and simulate.counts is not None
    factors = ("factors", "correction_factors", "factors_count_lines", "normalisation")
    if given := _given(table, *factors, "attenuation", "randoms", "scatter", "delayeds", "additive"):
        raise ValueError(
            f"a lifelike phantom brings its own attenuation, randoms and scatter, so leave out {', '.join(given)}. "
            "simulate takes randoms and scatter, as counts for each true one."
        )
    if simulate.phantom == "mri":
        raise ValueError('of a lifelike phantom, a PET scan sees only the activity. Leave out phantom = "mri".')
    randoms = RANDOMS if simulate.randoms is None else simulate.randoms
    scatter = SCATTER if simulate.scatter is None else simulate.scatter
    trues = simulate.counts / (1 + randoms + scatter)
    return pet_data(_moved(head, simulate), scanner, _true_fwhm(head, table), trues, randoms, scatter, simulate.seed)


def lifelike_signal(head: LifelikePhantom, table: MRI | Picture) -> Tensor:
    """The image on the reconstruction's grid to which an MRI or image channel applies its operator."""
    simulate = table.simulate
    assert simulate is not None
    if simulate.phantom != "pet":
        if given := _given(simulate, "rotation", "shift", "true_fwhm"):
            raise ValueError(f"{', '.join(given)}: only a scan of the activity takes this. Move it to the PET channel.")
        if isinstance(table, Picture):
            return head.band_limited_mri().abs()
        if table.nonnegative:
            raise ValueError("a lifelike MRI has a phase, which a real image cannot fit. Leave out nonnegative.")
        return head.band_limited_mri()
    if not isinstance(table, Picture):
        raise ValueError('of a lifelike phantom, an MRI scan does not see the activity. Leave out phantom = "pet".')
    true, nominal = _true_fwhm(head, table), spread(table.fwhm, head.pet.ndim, "fwhm")
    return activity_image(_moved(head, simulate), true, nominal)


def _moved(head: LifelikePhantom, simulate: Simulate) -> LifelikePhantom:
    return head.moved(**_given(simulate, "rotation", "shift"))


def _true_fwhm(head: LifelikePhantom, table: PET | Picture) -> list[float]:
    if table.simulate is not None and table.simulate.true_fwhm is not None:
        return list(spread(table.simulate.true_fwhm, head.pet.ndim, "true_fwhm"))
    return true_blur(spread(table.fwhm, head.pet.ndim, "fwhm"), head.pet.ndim)


def _given(table: Table, *keys: str) -> dict[str, Any]:
    return {key: value for key in keys if (value := getattr(table, key)) is not None}
