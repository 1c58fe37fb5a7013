"""`jointrecon run`: files → channels → solver → result → files and report."""

import zipfile
from pathlib import Path
from typing import Any

import numpy as np
from torch import Tensor

from jointrecon_torch.analysis.checks import Check
from jointrecon_torch.app.commands.progress import Watcher
from jointrecon_torch.app.commands.resuming import INTERRUPTED, RunTask, claim_anew, claim_resumed, finished_result
from jointrecon_torch.app.commands.state_file import StateFile
from jointrecon_torch.app.config.arguments import file_stems
from jointrecon_torch.app.config.reading import read_config
from jointrecon_torch.app.config.schema import Config
from jointrecon_torch.app.experiment import Experiment, build
from jointrecon_torch.app.output import Saved, Writer, check_writable, text_writer
from jointrecon_torch.app.provenance import code_digest
from jointrecon_torch.app.report.checks import checks_of
from jointrecon_torch.app.report.metrics import metrics_of
from jointrecon_torch.app.report.run_page import report_html
from jointrecon_torch.app.signals import uninterrupted
from jointrecon_torch.io import write_nifti
from jointrecon_torch.methods.bregman.memory import check_fits
from jointrecon_torch.methods.result import Result
from jointrecon_torch.optimise.plain import quick_reconstruction

_PLAIN_ITERATIONS = 20
"""For the comparison in the report. It is a choice that costs little beside a run, and metrics.json's `plain` is
defined by it."""


def run(
    config: Config,
    beside: Path,
    data: Path | None,
    out: Path,
    *,
    device: str,
    overwrite: bool,
    quiet: bool,
    resume: bool = False,
    keep_state: bool = False,
) -> Saved:
    """Reconstruct, and fill the folder `out`. A signal saves the last finished iteration, and the state."""
    if keep_state and config.method != "coupled_bregman":
        raise ValueError(f"The method {config.method} has no state to keep. Leave out --keep-state.")
    names, file, earlier = ["images.npz", "config.toml", "report.html", *_niftis(config)], StateFile(out), None
    check_writable(out)
    output = None if resume else claim_anew(out, names, overwrite)
    experiment = build(config, beside, data, device)
    check_fits(experiment.channels)
    task = RunTask.of(experiment)
    if output is None:
        if (finished := finished_result(out, task)) is not None:
            return finished
        output, earlier = claim_resumed(out, names, overwrite, task, experiment)
    if earlier is None:
        file.remove()
    # These come first, so that a signal has only files left to write.
    plain = [quick_reconstruction(channel, _PLAIN_ITERATIONS) for channel in experiment.channels]
    heading = {"task": task.text(), "code": code_digest(), "replaces": output.replaces}
    watcher = Watcher(experiment, file, heading, earlier)
    result, interrupted = watcher.run(quiet)
    checks, doubts = ({}, []) if interrupted else _checks(experiment, result, plain)

    with uninterrupted():
        # The state goes first, since a SIGKILL may follow the SIGTERM.
        keep = watcher.has_state and (interrupted or keep_state)
        displaced = keep and not file.save(watcher.content) and file.is_taken
        metrics: dict[str, Any] = {
            "status": INTERRUPTED if interrupted else str(result.status),
            "warnings": [*result.warnings, *doubts],
            "seconds": round(watcher.seconds, 3),
            "device": device,
            "fingerprint": task.text(),
        }
        saved = output.publish("run", _parts(watcher, result, plain, checks, metrics), metrics, taken=displaced)
        if keep and saved.folder != out:
            # The state follows its result, so that --resume works on that folder.
            if StateFile(saved.folder).save(watcher.content):
                file.remove()
        elif not keep:
            file.remove()
    return saved


def _checks(experiment: Experiment, result: Result, plain: list[Tensor]) -> tuple[dict[int, Check], list[str]]:
    """The results against their data, or else a warning. Neither a signal nor a fault may cost the finished images."""
    try:
        return checks_of(experiment, result, plain, _PLAIN_ITERATIONS), []
    except KeyboardInterrupt:
        return {}, ["The images are finished, but a signal came before they were checked against their data."]
    except Exception as error:
        return {}, [f"The images could not be checked against their data ({type(error).__name__}: {error})."]


def _niftis(config: Config) -> list[str]:
    return [f"{stem}.nii.gz" for stem in file_stems(list(config.channels))]


def _parts(
    watcher: Watcher, result: Result, plain: list[Tensor], checks: dict[int, Check], metrics: dict[str, Any]
) -> dict[str, Writer]:
    """The files of a result, the most precious first. The scores go into `metrics`, where the report finds them."""
    experiment, grid = watcher.experiment, watcher.experiment.grid
    images = {name: u.cpu().numpy() for name, u in zip(experiment.config.channels, result.images, strict=True)}
    resolved: list[str] = []

    def write_niftis(folder: Path) -> None:
        for name, image in zip(_niftis(experiment.config), images.values(), strict=True):
            write_nifti(folder / name, image, grid.affine, voxel_size=grid.voxel_size)

    def measure(folder: Path) -> dict[str, Any]:
        path = folder / "config.toml"
        resolved.append(path.read_text(encoding="utf-8"))
        metrics.update(metrics_of(experiment, read_config(path), result, plain, watcher.curves_to(result), checks))
        return metrics

    return {
        "images": lambda folder: _write_npz(folder / "images.npz", images),
        "NIfTI files": write_niftis,
        "config": lambda folder: experiment.write_config(folder / "config.toml", result.parameters),
        "scores": measure,
        "report": text_writer(
            "report.html", lambda: report_html(experiment, result, plain, checks, metrics, resolved[0])
        ),
    }


def _write_npz(path: Path, arrays: dict[str, np.ndarray]) -> None:
    """As `numpy.savez`, which would take the names "file" and "allow_pickle" for its own arguments."""
    with zipfile.ZipFile(path, "w") as archive:
        archive.comment = b"jointrecon-torch images, format 1"
        for name, array in arrays.items():
            with archive.open(f"{name}.npy", "w", force_zip64=True) as file:
                np.lib.format.write_array(file, array, allow_pickle=False)
