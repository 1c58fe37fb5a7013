"""`jointrecon run`: files → channels → solver → result → files and report."""

import time
import zipfile
from pathlib import Path
from typing import Any

import numpy as np

from jointrecon_torch.app.commands.progress import Watcher
from jointrecon_torch.app.config.arguments import file_stems
from jointrecon_torch.app.config.reading import read_config
from jointrecon_torch.app.config.schema import Config
from jointrecon_torch.app.experiment import build
from jointrecon_torch.app.output import Output, Saved, text_writer
from jointrecon_torch.app.report.metrics import metrics_of
from jointrecon_torch.app.report.run_page import report_html
from jointrecon_torch.io import write_nifti
from jointrecon_torch.solvers.engine.memory import check_fits
from jointrecon_torch.solvers.plain import plain_reconstruction

_PLAIN_ITERATIONS = 20
"""For the comparison in the report. It is a choice that costs little beside a run, and metrics.json's `plain` is
defined by it."""


def run(
    config: Config, beside: Path, data: Path | None, out: Path, *, device: str, overwrite: bool, quiet: bool
) -> Saved:
    """Reconstruct, fill the folder `out`. Ctrl-C saves the last iteration."""
    niftis = [f"{stem}.nii.gz" for stem in file_stems(list(config.channels))]
    output = Output.claim(out, ["images.npz", "config.toml", "report.html", *niftis], overwrite)
    experiment = build(config, beside, data, device)
    check_fits(experiment.channels)
    # These come first, so that Ctrl-C has only files left to write.
    plain = [plain_reconstruction(channel, _PLAIN_ITERATIONS) for channel in experiment.channels]
    watcher, start = Watcher(experiment), time.perf_counter()
    result, interrupted = watcher.run(quiet)
    seconds = time.perf_counter() - start

    images = {name: image.cpu().numpy() for name, image in zip(config.channels, result.images, strict=True)}
    status = "interrupted" if interrupted else str(result.status)
    metrics: dict[str, Any] = {"status": status, "seconds": round(seconds, 3), "device": device}
    resolved: list[str] = []

    def write_niftis(folder: Path) -> None:
        for name, image in zip(niftis, images.values(), strict=True):
            write_nifti(folder / name, image, experiment.grid.affine, voxel_size=experiment.grid.voxel_size)

    def measure(folder: Path) -> dict[str, Any]:
        watcher.score(result)
        resolved.append((folder / "config.toml").read_text(encoding="utf-8"))
        metrics.update(metrics_of(experiment, read_config(folder / "config.toml"), result, plain, watcher.curves))
        return metrics

    parts: dict[str, Any] = {
        "images": lambda folder: _write_npz(folder / "images.npz", images),
        "NIfTI files": write_niftis,
        "config": lambda folder: experiment.write_config(folder / "config.toml", result.parameters),
        "scores": measure,
        "report": text_writer("report.html", lambda: report_html(experiment, result, plain, metrics, resolved[0])),
    }
    return output.publish("run", parts, metrics)


def _write_npz(path: Path, arrays: dict[str, np.ndarray]) -> None:
    """As `numpy.savez`, which would take the names "file" and "allow_pickle" for its own arguments."""
    with zipfile.ZipFile(path, "w") as archive:
        archive.comment = b"jointrecon-torch images, format 1"
        for name, array in arrays.items():
            with archive.open(f"{name}.npy", "w", force_zip64=True) as file:
                np.lib.format.write_array(file, array, allow_pickle=False)
