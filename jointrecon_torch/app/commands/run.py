"""`jointrecon run`: files → channels → solver → result → files and report."""

import json
import zipfile
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import numpy as np
from torch import Tensor

from jointrecon_torch import __version__
from jointrecon_torch.analysis.checks import Check
from jointrecon_torch.app.commands.measuring import COLUMNS, Errors, doubts_of, errors_of, rows_of
from jointrecon_torch.app.commands.progress import Watcher
from jointrecon_torch.app.commands.resuming import INTERRUPTED, RunTask, claim_anew, claim_resumed, finished_result
from jointrecon_torch.app.commands.state_file import StateFile
from jointrecon_torch.app.config.arguments import file_stems
from jointrecon_torch.app.config.reading import read_config
from jointrecon_torch.app.config.schema import Analysis, Config
from jointrecon_torch.app.experiment import build
from jointrecon_torch.app.output import Saved, Writer, check_writable, text_writer
from jointrecon_torch.app.provenance import code_digest
from jointrecon_torch.app.report.checks import checks_of
from jointrecon_torch.app.report.metrics import metrics_of
from jointrecon_torch.app.report.run_page import report_html
from jointrecon_torch.app.report.tables import tsv_of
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
    names, file, earlier = ["images.npz", "config.toml", "report.html", *_further(config)], StateFile(out), None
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
    checks, errors, doubts = dict[int, Check](), Errors(), list[str]()
    if not interrupted:
        with _spared("checked against their data", doubts):
            checks = checks_of(experiment, result, plain, _PLAIN_ITERATIONS)
        with _spared("given their error bars", doubts):
            errors = Errors() if doubts and "signal" in doubts[0] else errors_of(experiment, result)
    rows = rows_of(experiment, result, errors)

    with uninterrupted():
        # The state goes first, since a SIGKILL may follow the SIGTERM.
        keep = watcher.has_state and (interrupted or keep_state)
        displaced = keep and not file.save(watcher.content) and file.is_taken
        metrics: dict[str, Any] = {
            "status": INTERRUPTED if interrupted else str(result.status),
            "warnings": [*result.warnings, *doubts, *doubts_of(rows)],
            "seconds": round(watcher.seconds, 3),
            "device": device,
            "fingerprint": task.text(),
        }
        parts = _parts(watcher, result, plain, checks, errors, rows, metrics)
        saved = output.publish("run", parts, metrics, taken=displaced)
        if keep and saved.folder != out:
            # The state follows its result, so that --resume works on that folder.
            if StateFile(saved.folder).save(watcher.content):
                file.remove()
        elif not keep:
            file.remove()
    return saved


@contextmanager
def _spared(task: str, doubts: list[str]) -> Iterator[None]:
    """Neither a signal nor a fault may cost the finished images. Either becomes a warning."""
    try:
        yield
    except KeyboardInterrupt:
        doubts.append(f"The images are finished, but a signal came before they were {task}.")
    except Exception as error:
        doubts.append(f"The images could not be {task} ({type(error).__name__}: {error}).")


def _niftis(config: Config, suffix: str = "") -> list[str]:
    return [f"{stem}{suffix}.nii.gz" for stem in file_stems(list(config.channels))]


def _sidecars(config: Config) -> dict[str, str]:
    """By the name of each channel of measured counts."""
    pairs = zip(config.channels.items(), file_stems(list(config.channels)), strict=True)
    stems = {name: stem for (name, table), stem in pairs if table.type == "pet" and table.data}
    return {name: f"{stem}{'.pet' * (stem.lower() == 'metrics')}.json" for name, stem in stems.items()}


def _further(config: Config) -> list[str]:
    """The files that depend on the config."""
    names, table = _niftis(config), config.analysis or Analysis()
    names += _sidecars(config).values()
    names += _niftis(config, "_sd") * bool(table.replicates) + ["regions.tsv"] * bool(table.regions)
    if len({name.casefold() for name in names}) < len(names):
        raise ValueError("One channel's name is another's with _sd, which is that of its error map. Rename it.")
    return names


def _parts(
    watcher: Watcher,
    result: Result,
    plain: list[Tensor],
    checks: dict[int, Check],
    errors: Errors,
    rows: list[dict[str, Any]],
    metrics: dict[str, Any],
) -> dict[str, Writer]:
    """The files of a result, the most precious first. The scores go into `metrics`, where the report finds them."""
    experiment, grid = watcher.experiment, watcher.experiment.grid
    images = {name: u.cpu().numpy() for name, u in zip(experiment.config.channels, result.images, strict=True)}
    resolved: list[str] = []
    columns = [column for column in COLUMNS if rows and column in rows[0]]

    def write_niftis(folder: Path) -> None:
        for name, image in zip(_niftis(experiment.config), images.values(), strict=True):
            write_nifti(folder / name, image, grid.affine, voxel_size=grid.voxel_size)
        for name, error in zip(_niftis(experiment.config, "_sd"), errors.images, strict=False):
            write_nifti(folder / name, error.cpu().numpy(), grid.affine, voxel_size=grid.voxel_size)

    def write_sidecars(folder: Path) -> None:
        for name, file in _sidecars(experiment.config).items():
            method = "pooling" if "pooling_strength" in result.findings.get(list(images).index(name), ()) else None
            fields = experiment.records[name].sidecar() | {"ReconMethodName": method or experiment.config.method}
            fields["GeneratedBy"] = [{"Name": "jointrecon-torch", "Version": __version__}]
            (folder / file).write_text(json.dumps(fields | {"FormatVersion": 1}, indent=2) + "\n", encoding="utf-8")

    def measure(folder: Path) -> dict[str, Any]:
        path = folder / "config.toml"
        resolved.append(path.read_text(encoding="utf-8"))
        metrics.update(metrics_of(experiment, read_config(path), result, plain, watcher.curves_to(result), checks))
        return metrics

    return {
        "images": lambda folder: _write_npz(folder / "images.npz", images),
        "NIfTI files": write_niftis,
        **({"sidecars": write_sidecars} if experiment.records else {}),
        "config": lambda folder: experiment.write_config(folder / "config.toml", result.parameters),
        **({"regions": text_writer("regions.tsv", lambda: tsv_of(columns, rows))} if rows else {}),
        "scores": measure,
        "report": text_writer(
            "report.html", lambda: report_html(experiment, result, plain, checks, metrics, resolved[0], rows)
        ),
    }


def _write_npz(path: Path, arrays: dict[str, np.ndarray]) -> None:
    """As `numpy.savez`, which would take the names "file" and "allow_pickle" for its own arguments."""
    with zipfile.ZipFile(path, "w") as archive:
        archive.comment = b"jointrecon-torch images, format 1"
        for name, array in arrays.items():
            with archive.open(f"{name}.npy", "w", force_zip64=True) as file:
                np.lib.format.write_array(file, array, allow_pickle=False)
