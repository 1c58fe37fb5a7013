"""Runs the points of a sweep that are not yet done. Each is saved as it ends, so a rerun loses none."""

import time
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np
import torch
from tqdm import tqdm

from jointrecon_torch.app.commands.sweep.manifest import earlier_manifest, write_manifest
from jointrecon_torch.app.commands.sweep.points import Point
from jointrecon_torch.app.commands.sweep.summary import FILES, write_summary
from jointrecon_torch.app.commands.sweep.team import joined
from jointrecon_torch.app.config.keys import about
from jointrecon_torch.app.experiment import build
from jointrecon_torch.app.output import MANIFEST, check_folder, staged
from jointrecon_torch.app.report.views import views_of
from jointrecon_torch.learning import checkpoint, ranks
from jointrecon_torch.pictures import displayed

_KIND = "sweep point"


def sweep(points: Sequence[Point], out: Path, *, device: str, overwrite: bool, quiet: bool) -> None:
    """Fill the folder `out`, which all ranks must see."""
    with joined(device) as team:
        keys, missing = ranks.from_first(lambda: _plan(points, out, overwrite))
        paths, total = [_path(out, key) for key in keys], len(set(keys))
        done, hidden = total - len(missing), quiet or not ranks.is_first()
        with tqdm(desc="Sweeping", total=total, initial=done, leave=False, disable=hidden) as bar:
            for ticket in team.tickets(len(missing)):
                point = points[missing[ticket]]
                with about(point.label or "The config"):
                    checkpoint.save(paths[missing[ticket]], _KIND, _reconstruct(point, team.device))
                bar.update(done + ticket + 1 - bar.n)
        ranks.gathered(None)  # Waits for the others.
        if not ranks.is_first():
            return
    if not all(path.exists() for path in paths):
        raise OSError(f"Some results did not arrive in {out}. Choose an --out that all ranks share.")
    with staged(out, overwrite=True) as folder:
        write_summary(folder, points, lambda index: checkpoint.load(paths[index], _KIND))
        write_manifest(folder, "sweep", points=keys)
    print(f"{len(missing)} reconstructions done, {done} kept from before.")
    print(f"Table: {out / 'table.csv'}\nReport: {out / 'report.html'}")


def _path(out: Path, key: str) -> Path:
    return out / "points" / f"{key}.pt"


def _plan(points: Sequence[Point], out: Path, overwrite: bool) -> tuple[list[str], list[int]]:
    """The key of each point, and which points to run."""
    keys, earlier = [point.key for point in points], earlier_manifest(out, "sweep").get("points")
    # A table may be replaced unasked by one that has all of its rows.
    check_folder(out, [*FILES, MANIFEST], overwrite or (earlier is not None and set(earlier) <= set(keys)))
    distinct = {key: index for index, key in enumerate(keys)}
    return keys, [index for key, index in distinct.items() if not _is_whole(_path(out, key))]


def _is_whole(path: Path) -> bool:
    try:
        checkpoint.load(path, _KIND)
    except (FileNotFoundError, ValueError):
        return False
    return True


@torch.no_grad()
def _reconstruct(point: Point, device: str) -> dict[str, Any]:
    """The point's columns of the table, and a plane of each image."""
    experiment = build(point.config, point.files.beside, point.files.folder, device)
    start = time.perf_counter()
    result = experiment.run()
    seconds = round(time.perf_counter() - start, 3)

    row: dict[str, float] = {}
    scored = [r.scores(image) for r, image in zip(experiment.references, result.images, strict=True)]
    if ssims := [scores["ssim"] for scores in scored if "ssim" in scores]:
        row["joint SSIM"] = sum(ssims)
    for index, (name, scores) in enumerate(zip(point.config.channels, scored, strict=True)):
        if "ssim" in scores:
            row |= {f"{name} SSIM": scores["ssim"], f"{name} relative error": scores["relative_error"]}
        row |= {f"{name} in {label}": lesion["mean"] for label, lesion in scores["lesions"].items()}
        if result.history and result.history[index]:
            row[f"{name} misfit"] = float(result.history[index][-1].misfit)
        row[f"{name} iterations"] = result.iterations[index]

    planes, aspect = [displayed(image) for image in result.images], 1.0
    if len(experiment.grid.shape) > 1:
        view = max(views_of(experiment.grid), key=lambda view: view.of(planes[0]).size)
        planes, aspect = [view.of(plane) for plane in planes], float(view.aspect)
    named = {n: torch.from_numpy(np.array(p, np.float32)) for n, p in zip(result.names, planes, strict=True)}
    return {"row": row | {"seconds": seconds}, "planes": named, "aspect": aspect}
