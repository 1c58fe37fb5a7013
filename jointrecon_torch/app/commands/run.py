"""`jointrecon run`: files → channels → solver → result → files and report."""

import json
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
from jointrecon_torch.app.output import MANIFEST, check_folder, staged
from jointrecon_torch.app.report.metrics import metrics_of
from jointrecon_torch.app.report.run_page import report_html
from jointrecon_torch.io import write_nifti
from jointrecon_torch.solvers.engine.memory import check_fits
from jointrecon_torch.solvers.plain import plain_reconstruction

_PLAIN_ITERATIONS = 20


def run(
    config: Config, beside: Path, data: Path | None, out: Path, *, device: str, overwrite: bool, quiet: bool
) -> dict[str, Any]:
    """Reconstruct, fill the folder `out`, and return the metrics. Ctrl-C saves the last iteration."""
    niftis = [f"{stem}.nii.gz" for stem in file_stems(list(config.channels))]
    check_folder(out, ["images.npz", "config.toml", "report.html", MANIFEST, *niftis], overwrite)
    experiment = build(config, beside, data, device)
    check_fits(experiment.channels)
    # These come first, so that Ctrl-C has only files left to write.
    plain = [plain_reconstruction(channel, _PLAIN_ITERATIONS) for channel in experiment.channels]
    watcher, start = Watcher(experiment), time.perf_counter()
    result, interrupted = watcher.run(quiet)
    seconds = time.perf_counter() - start

    with staged(out, overwrite) as folder:
        images = {name: image.cpu().numpy() for name, image in zip(config.channels, result.images, strict=True)}
        _write_npz(folder / "images.npz", images)
        for name, image in zip(niftis, images.values(), strict=True):
            write_nifti(folder / name, image, experiment.grid.affine, voxel_size=experiment.grid.voxel_size)
        experiment.write_config(folder / "config.toml", result.parameters)
        watcher.score(result)
        metrics = metrics_of(experiment, read_config(folder / "config.toml"), result, plain, watcher.curves)
        metrics |= {"seconds": round(seconds, 3), "device": device} | ({"status": "interrupted"} if interrupted else {})
        page = report_html(experiment, result, plain, metrics, (folder / "config.toml").read_text(encoding="utf-8"))
        (folder / "report.html").write_text(page, encoding="utf-8")
        metrics["files"] = sorted(path.name for path in folder.iterdir())
        (folder / MANIFEST).write_text(json.dumps(metrics, indent=2, allow_nan=False) + "\n", encoding="utf-8")
    return metrics


def _write_npz(path: Path, arrays: dict[str, np.ndarray]) -> None:
    """As `numpy.savez`, which would take the names "file" and "allow_pickle" for its own arguments."""
    with zipfile.ZipFile(path, "w") as archive:
        archive.comment = b"jointrecon-torch images, format 1"
        for name, array in arrays.items():
            with archive.open(f"{name}.npy", "w", force_zip64=True) as file:
                np.lib.format.write_array(file, array, allow_pickle=False)
