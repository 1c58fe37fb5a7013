"""The content of metrics.json."""

import dataclasses
import math
from typing import Any

from torch import Tensor

from jointrecon_torch import __version__
from jointrecon_torch.app.config.reading import tables
from jointrecon_torch.app.config.schema import Config
from jointrecon_torch.app.experiment import Experiment
from jointrecon_torch.app.output import FORMAT
from jointrecon_torch.solvers.result import Result

VERSION = 1


def metrics_of(
    experiment: Experiment,
    resolved: Config,
    result: Result,
    plain: list[Tensor],
    curves: list[dict[int, float]],
) -> dict[str, Any]:
    """Scores, parameters and history. What is not finite becomes None, since JSON has no such numbers."""
    channels, settings = {}, tables(resolved)["channels"]
    for index, (name, reference) in enumerate(zip(resolved.channels, experiment.references, strict=True)):
        steps = [dataclasses.asdict(step) for step in result.history[index]] if result.history else []
        left_out = [
            key for key in result.automatic if experiment.arguments.get(key, [None] * (index + 1))[index] is None
        ]
        channels[name] = {
            **reference.scores(result.images[index]),
            "plain": reference.scores(plain[index]),
            **{key: settings[name][key] for key in ("alpha", "own_weight", "weights") if key in settings[name]},
            "iterations": result.iterations[index],
            "automatic": left_out,
            "stopped_because": result.reasons[index],
            "history": {key: [step[key] for step in steps] for key in (steps[0] if steps else ())},
            "ssim_history": {"iteration": list(curves[index]), "ssim": list(curves[index].values())},
        }
    scores = [channel["ssim"] for channel in channels.values() if "ssim" in channel]
    grid = experiment.grid
    return _finite(
        {
            "format": FORMAT,
            "version": VERSION,
            "jointrecon_torch": __version__,
            "method": resolved.method,
            "status": str(result.status),
            **({"mean_ssim": sum(scores) / len(scores)} if scores else {}),
            "grid": {"shape": grid.shape, "voxel_size": grid.voxel_size, "affine": grid.affine},
            "channels": channels,
        }
    )


def _finite(value: Any) -> Any:
    if isinstance(value, dict):
        return {key: _finite(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [_finite(item) for item in value]
    if hasattr(value, "tolist"):
        return _finite(value.tolist())
    return None if isinstance(value, float) and not math.isfinite(value) else value
