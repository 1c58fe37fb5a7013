"""The lines of a PET channel: from raw data, or from a scanner's image."""

import numpy as np

from jointrecon_torch import io
from jointrecon_torch.app.commands.init.draft import CHECK, MISSING, Table
from jointrecon_torch.app.commands.init.survey import CORRECTIONS, Item
from jointrecon_torch.operators.pet.cylinder import CylindricalScanner
from jointrecon_torch.operators.pet.scanners import RingScanner

_WATER = {"1/mm": 0.0096, "1/cm": 0.096, "1e-4/cm": 960.0}


def describe_counts(table: Table, item: Item, others: list[Item], has_grid: bool) -> None:
    """`others` are the items that no channel has taken yet. With `has_grid`, another channel brings the grid."""
    table.set("type", "pet")
    contents, found = item.contents, {other.role: other for other in reversed(others)}
    if item.role == "header":
        table.suggest("data", "sinogram.npy", f"The header gives only the scanner: {item.doubts[0]}", MISSING)
        table.set("scanner", {"kind": "header", "file": table.source(item)})
    elif item.role == "normalisation":
        table.suggest("data", "scan.l", "The list or the sinogram that this normalisation belongs to.", MISSING)
        found["normalisation"] = item
    else:
        table.take("data", item)
    if isinstance(contents, io.Image):
        headers = [other for other in others if other.role == "header"]
        _scanner(table, contents.array, headers, has_grid or "attenuation" in found)
    if isinstance(contents, io.Image | io.Sinogram) and ((contents.array < 0).any() or (contents.array % 1).any()):
        table.set("fidelity", "gaussian", "These are not whole counts, so they have been corrected or scaled.", CHECK)
    table.set("fwhm", 4.0, "The scanner's resolution in mm. This is typical of a clinical one.", CHECK)

    if "normalisation" in found:
        table.take("normalisation", found["normalisation"])
    fitting = [other for other in others if other.role in CORRECTIONS and (not item.shape or other.shape == item.shape)]
    if factors := [table.source(other) for other in fitting if other.role == "factors"]:
        comment = "They multiply the expected counts. Invert correction factors first."
        table.set("factors", factors if len(factors) > 1 else factors[0], comment, CHECK)
    elif "normalisation" not in found and not isinstance(contents, io.PetsirdEvents):
        table.suggest(
            "factors", "efficiencies.npy", "No normalisation was given, so all lines count as equally sensitive."
        )
    given = {other.role: other for other in reversed(fitting)}
    for role in ("randoms" if "randoms" in given else "delayeds", "scatter"):
        if role in given:
            table.take(role, given[role])
    if "attenuation" in found:
        table.take("attenuation", mu := found["attenuation"])
        tissue = np.quantile(mu.contents.array[mu.contents.array > 0], 0.75) if (mu.contents.array > 0).any() else 1.0
        units = min(_WATER, key=lambda name: abs(np.log(tissue / _WATER[name])))
        table.set(
            "attenuation_units", units, f"Its tissue is about {tissue:.3g}, and water is {_WATER[units]:g} in these."
        )
    else:
        table.suggest(
            "attenuation", "mu.nii.gz", "No μ-map was given. Unless factors hold it, the middle comes out too dark."
        )


def _scanner(table: Table, counts: np.ndarray, headers: list[Item], has_grid: bool) -> None:
    planes = list(counts.shape[:-2])
    if header := next((own for own in headers if own.contents.data_shape == counts.shape), None):
        table.set("scanner", {"kind": "header", "file": table.source(header)})
    elif counts.ndim < 4 and counts.shape[-2:] == (gaps := ~RingScanner.mmr(gaps=True).detected()).shape:
        span = next((span for span in (1, 11) if CylindricalScanner.mmr(span).data_shape == counts.shape), None)
        scanner = {"kind": "mmr", "gaps": not counts[..., gaps].any()} | ({"span": span} if span else {})
        table.set("scanner", scanner, "The file names no scanner, but has the views and bins of a Siemens mMR.", CHECK)
        if not (has_grid or span):
            table.set("shape", [*planes, 172, 172], "The image's grid: the middle of the one that the mMR uses.", CHECK)
            table.set("voxel_size", [2.031] * len(planes) + [2.086, 2.086])
    else:
        views, bins = (1, *counts.shape)[-2:]
        example = {"kind": "parallel", "views": views, "bins": bins, "bin_size": 2.0}
        table.suggest(
            "scanner", example, 'The file states no geometry. Other kinds are "ring" and "cylinder".', MISSING
        )
        if not has_grid:
            table.suggest("shape", [*planes[-1:], bins, bins], "The image's.", MISSING)
            table.suggest("voxel_size", 2.0, "The image's, in mm.", MISSING)


def describe_image(table: Table, item: Item, pet: bool) -> None:
    table.set("type", "image")
    table.take("data", item, **first_volume(table, item))
    if item.contents.voxel_size is None:
        table.suggest("voxel_size", 1.0, "In mm. The file states none, so widths are in voxels.", CHECK)
    if pet:
        comment = (
            "The image's resolution in mm: the scanner's and its filter's, added in squares. This is a typical one."
        )
        table.set("fwhm", 5.0, comment, CHECK)
        table.set("nonnegative", True)


def first_volume(table: Table, item: Item) -> dict[str, str]:
    """The index that makes an image of a series of them."""
    shape = item.contents.array.shape
    if len(shape) < 4:
        return {}
    if len(item.shape) > 3:
        table.say(f"The file has {shape[-1]} volumes. This takes the first.", CHECK)
    return {
        "index": ", ".join(":" if n > 1 and (axis < 3 or len(item.shape) < 4) else "0" for axis, n in enumerate(shape))
    }
