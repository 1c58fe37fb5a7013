"""Decides which files become channels and which priors, writes the config, and tries it."""

import logging
import math
import re
import shlex
import sys
import tomllib
from collections.abc import Sequence
from pathlib import Path

from jointrecon_torch.app.commands.init.draft import CHECK, MISSING, Table
from jointrecon_torch.app.commands.init.mri import describe_kspace
from jointrecon_torch.app.commands.init.pet import describe_counts, describe_image, first_volume
from jointrecon_torch.app.commands.init.survey import CORRECTIONS, Item, survey
from jointrecon_torch.app.config.reading import parse_config
from jointrecon_torch.app.config.schema import VERSION
from jointrecon_torch.app.experiment import build
from jointrecon_torch.app.output import check_writable
from jointrecon_torch.atomic import replacing
from jointrecon_torch.io import Sinogram

_log = logging.getLogger(__name__)


def init(files: Sequence[Path], out: Path, overwrite: bool) -> None:
    out = out / "config.toml" if out.is_dir() else out
    if out.exists() and (not overwrite or out.suffix != ".toml"):
        raise FileExistsError(f"{out} exists. Choose another --out, or add --overwrite to replace a .toml file.")
    check_writable(out.parent)
    items = survey(files)
    out.parent.mkdir(parents=True, exist_ok=True)
    head, *tables = _tables(items, out.parent.absolute())
    if not any(table.missing for table in (head, *tables)):
        try:
            build(parse_config(tomllib.loads(_text(head, tables))), out.parent)
        except (ValueError, TypeError, OSError) as error:
            head.say(str(error), MISSING)
    with replacing(out) as draft:
        draft.write_text(text := _text(head, tables), encoding="utf-8")

    print(text)
    missing = [f"{table.heading}: " * bool(table.heading) + what for table in (head, *tables) for what in table.missing]
    for what in missing:
        print(f"Missing: {what}", file=sys.stderr)
    command = f"jointrecon run {shlex.quote(str(out))} --out result"
    task = "Fill in what is missing" if missing else "Look over any lines marked CHECK"
    print(f"Wrote {out}. {task}, and then: {command}")


def _text(head: Table, tables: list[Table]) -> str:
    return "\n\n".join(str(table) for table in (head, *tables) if table.lines) + "\n"


def _tables(items: list[Item], folder: Path) -> list[Table]:
    """The top level, the priors and the channels."""
    head, priors, channels = Table("", folder), Table("priors", folder), dict[str, Table]()
    head.say(f"Lines marked {CHECK} are guesses. Whatever is left out, such as alpha, is chosen from the data.")
    head.set("version", VERSION)
    names: set[str] = set()

    def having(*roles: str) -> list[Item]:
        return [item for item in items if item.role in roles and not item.used]

    def named(item: Item, kind: str, alone: bool) -> str:
        stem = (
            kind
            if alone
            else re.sub(r"[^\w+-]+", "_", item.name, flags=re.ASCII).replace("+", "_").strip("_")[:40] or kind
        )
        stem = (
            f"pet_{stem}" if kind == "pet" and "pet" not in stem.lower() else stem
        )  # The report colours it by its name.
        name = next(own for n in range(len(items) + 1) if (own := stem + f"_{n + 1}" * (n > 0)).lower() not in names)
        names.add(name.lower())
        return name

    def channel(item: Item, kind: str, alone: bool) -> Table:
        name = named(item, kind, alone)
        return channels.setdefault(name, Table(f"channels.{name}", folder))

    sinograms = [item for item in having(*CORRECTIONS) if isinstance(item.contents, Sinogram)]
    counts, kspaces = having("counts") or sinograms[:1] or having("header", "normalisation")[:1], having("kspace")
    pets = [] if counts else having("pet") or _coarsest(having("image"))
    for item in counts:
        item.used = True
        others = having(*CORRECTIONS, "attenuation", "normalisation", "header")
        describe_counts(channel(item, "pet", len(counts) == 1), item, others, bool(kspaces))
    for item in pets:
        table = channel(item, "pet", len(pets) == 1)
        if item.role != "pet":
            table.say("This image is taken for PET, since its voxels are the largest.", CHECK)
        describe_image(table, item, pet=True)
    for item in kspaces:
        others = having("mask", "trajectory", "coils", "noise")
        describe_kspace(channel(item, "mri", len(kspaces) == 1), item, others, bool(counts or pets))
    if counts or pets or kspaces:
        # Beside k-space, an image without a position is more likely its reconstruction than another scan.
        for item in [own for own in having("image") if not kspaces or own.contents.affine is not None]:
            priors.take(
                named(item, "prior", False), item, "A known image that lends its edges.", **first_volume(priors, item)
            )
    else:
        for item in having("image") or having("truth", "attenuation"):
            describe_image(channel(item, "image", False), item, pet=False)
    if not channels and (labels := having("labels")):
        return [head, *_simulation(labels[0], folder)]
    if not channels:
        reasons = "".join(f" {item.path}: {item.doubts[0]}" for item in having("unreadable")[:3])
        parts = "".join(
            f" {item.path} looks like a scan's {item.role}."
            for item in items[:3]
            if item.role not in ("unreadable", "unused")
        )
        raise ValueError(f"There is no scan among these files. Add counts, k-space or an image.{parts}{reasons}")

    _scoring(head, channels, having("truth"), having("region"), having("lesion"))
    for item in (item for item in items if not item.used):
        what = f"{item.path.name} {item.part.get('variable', '')}".strip()
        head.say(f"Not used: {what}" + (f": {item.doubts[0]}" if item.role in ("unreadable", "header") else "."))
        if item.role == "unreadable":
            _log.warning("%s is not used: %s", item.path, item.doubts[0])
    return [head, priors, *channels.values()]


def _coarsest(images: list[Item]) -> list[Item]:
    """Of two images, one whose voxels have at least twice the other's volume."""
    sized = sorted(
        (item for item in images if item.contents.voxel_size), key=lambda item: math.prod(item.contents.voxel_size)
    )
    volumes = [math.prod(item.contents.voxel_size) for item in sized]
    return (
        sized[1:]
        if len(images) == len(sized) == 2 and volumes[1] >= 2 * volumes[0] and not sized[1].contents.modality
        else []
    )


def _scoring(
    head: Table, channels: dict[str, Table], truths: list[Item], regions: list[Item], lesions: list[Item]
) -> None:
    for name, table in channels.items():
        if truth := next(
            (own for own in truths if name.lower() in own.words or len(channels) == len(truths) == 1), None
        ):
            table.take("truth", truth, "For scores only.")
    if regions:
        head.take("region", regions[0], "Where to score.")
    if lesions:
        head.set(
            "lesions", {item.name[:60]: head.source(item) for item in lesions}, "Masks in which to report the mean."
        )


def _simulation(labels: Item, folder: Path) -> list[Table]:
    phantom, pet, mri = (Table(name, folder) for name in ("phantom", "channels.pet", "channels.mri"))
    shape = labels.contents.array.shape
    comment = "These are labels, so both scans are simulated. Unless tissues is given, they count as BrainWeb's."
    phantom.take("labels", labels, comment, CHECK, **({"index": str(shape[0] // 2)} if len(shape) == 3 else {}))
    phantom.set("lifelike", True)
    for table, keys in (
        (pet, {"type": "pet", "simulate": {"counts": 2.6e6}, "scanner": "mmr", "fwhm": 4.0}),
        (mri, {"type": "mri", "simulate": {"noise": 0.05, "seed": 1}}),
    ):
        for key, value in keys.items():
            table.set(key, value)
    return [phantom, pet, mri]
