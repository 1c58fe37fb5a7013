"""The method from which `jointrecon tune` starts: the one that the config's run would take."""

import logging
from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import torch

from jointrecon_torch.app.config.keys import about, check_known
from jointrecon_torch.app.experiment import Experiment
from jointrecon_torch.learning import ranks
from jointrecon_torch.methods.bregman.module import NAMES, CoupledBregman
from jointrecon_torch.methods.bregman.stopping import LENDING
from jointrecon_torch.methods.method import Method
from jointrecon_torch.methods.parameters import Relative
from jointrecon_torch.methods.pooled.base import BasePool
from jointrecon_torch.methods.pooled.method import Pooled

_OF_POOLING = {"strength": "log_strength", "constants": "log_constants", "likeness": "likeness"}

_log = logging.getLogger(__name__)


def check_freezes(names: Sequence[str], channels: Sequence[str]) -> None:
    with about("--freeze"):
        check_known(names, [*_keys(channels), *_OF_POOLING], "parameter")


def method_to_tune(
    first: Experiment, knots: int | None, freeze: Sequence[str], unpooled: str | None
) -> CoupledBregman | Pooled:
    """`unpooled` is a reason to tune the iteration's own images, also where the run would pool."""
    given, keys = first.arguments, _keys(list(first.config.channels))
    frozen, like = [keys[name] for name in freeze if name in keys], first.channels[0].data.real
    chosen, method = ranks.from_first(lambda: _chosen(replace(first, network=None)))
    if isinstance(method, Pooled) and unpooled is None:
        for index, alpha in method.log_alpha.items():
            alpha.requires_grad_(not {"alpha", f"alpha.{index}"} & set(frozen))
        for name, parameter in method.pools.named_parameters():
            parameter.requires_grad_(name.split(".")[1] not in map(_OF_POOLING.get, freeze))
        method.options |= {name: given[name] for name in ("gradient", "gradient_iterations") if name in given}
        return method.to(like)
    if extra := [name for name in freeze if name in _OF_POOLING]:
        raise ValueError(f"--freeze {extra[0]}: this tuning learns no pooling. Leave that out.")
    arguments = {name: value for name, value in (given | chosen).items() if name != "priors"}  # Each case has its own.
    if unpooled is not None and any(pools := arguments.pop("pool", ())):
        _log.warning("%s, so the paper's method is tuned, and the tuned config does not pool.", unpooled)
        # A channel that was to be pooled may have ended long before its image has settled.
        rows = zip(arguments["iterations"], given.get("iterations", [None] * len(pools)), pools, strict=True)
        short = len(pools) > 1
        arguments["iterations"] = tuple(max(n, LENDING) if short and pool and not own else n for n, own, pool in rows)
    if len(first.channels) + len(first.config.priors or ()) == 1:
        frozen.append("own_weight")  # There is nobody to share with.
    module = None if first.network is None else first.network.module
    return CoupledBregman(**arguments, knots=knots, network=module, frozen=frozen).to(like)


def _chosen(experiment: Experiment) -> tuple[dict[str, Any], Method | None]:
    """The run's choice of what the config leaves out, and its method. That takes one reconstruction, if any."""
    given = experiment.arguments
    names = [n for n in (*NAMES, "iterations") if n != "own_weight" or "weights" not in given]
    missing = [n for n in names if any(isinstance(value, Relative | None) for value in given.get(n, [None]))]
    if not missing and not any(isinstance(pool, BasePool) for pool in given.get("pool", ())):
        return {}, None
    with torch.no_grad():
        result = experiment.run().to("cpu")
    return {name: value for name, value in result.parameters.items() if name in (*missing, "pool")}, result.method


def _keys(channels: Sequence[str]) -> dict[str, str]:
    """From "alpha" and "mri.own_weight" to what `CoupledBregman` takes."""
    each = {f"{channel}.{name}": f"{name}.{index}" for index, channel in enumerate(channels) for name in NAMES}
    return {name: name for name in NAMES} | each
