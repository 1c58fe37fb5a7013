"""A run's state as plain containers and tensors, and back. Images keep their shape, whatever the engine's layout."""

from collections.abc import Mapping
from typing import Any

import torch

from jointrecon_torch._core.trees import map_tensors
from jointrecon_torch._kernels.flat import FlatGrid
from jointrecon_torch.methods.bregman.state import ChannelState, Progress, RunState
from jointrecon_torch.methods.status import Status
from jointrecon_torch.optimise.pdhg.data_term import DataState
from jointrecon_torch.optimise.pdhg.loop import Convergence
from jointrecon_torch.optimise.pdhg.protocols import InnerState
from jointrecon_torch.optimise.pdhg.subproblem import Estimate
from jointrecon_torch.optimise.pdhg.subsets import SubsetState
from jointrecon_torch.optimise.pdhg.variables import BregmanVariables, Split

FORMAT, VERSION = "jointrecon-torch state", 2
"""Format 1 differs only in its signatures, which saw nothing but magnitudes."""


def stored(state: RunState) -> dict[str, Any]:
    """What `result.state` gives."""
    state = map_tensors(torch.detach, state)
    grid = _grid(state.shape, state.signatures[0].device)
    channels = [
        {
            "signature": signature,
            "choices": choices,
            "estimate": _stored_estimate(channel.estimate, grid),
            "twin": None if channel.twin is None else _stored_estimate(channel.twin, grid),
            "cases": [case._asdict() | {"status": str(case.status)} for case in channel.cases],
            "memories": channel.memories,
            "history": [dict(vars(ending)) for ending in channel.history],
        }
        for channel, signature, choices in zip(state.channels, state.signatures, state.choices, strict=True)
    ]
    return {"format": FORMAT, "version": VERSION, "shape": state.shape, "channels": channels}


def restored(content: Any, device: torch.device) -> RunState:
    """The inverse of `stored`, on `device`."""
    if not isinstance(content, Mapping) or content.get("format") != FORMAT:
        raise TypeError(f"resume takes the `state` of a result of coupled_bregman, not this {type(content).__name__}.")
    try:
        if (version := content["version"]) > VERSION:
            raise ValueError(f"The state has format {version}, but this program reads {VERSION}. Upgrade it.")
        shape = tuple(content["shape"])
        grid, rows = _grid(shape, device), map_tensors(lambda t: t.to(device), content["channels"])
        channels = [
            ChannelState(
                _restored_estimate(row["estimate"], grid),
                tuple(Progress(**case | {"status": Status(case["status"])}) for case in row["cases"]),
                row["memories"],
                None if row["twin"] is None else _restored_estimate(row["twin"], grid),
                tuple(Convergence(**ending) for ending in row["history"]),
            )
            for row in rows
        ]
        signatures, choices = (tuple(row[key] for row in rows) for key in ("signature", "choices"))
    except (KeyError, TypeError, AttributeError, RuntimeError) as error:
        raise ValueError(f"The state is damaged ({type(error).__name__}: {error}). Start anew.") from error
    return RunState(tuple(channels), shape, signatures, choices)


def _grid(shape: tuple[int, ...], device: torch.device) -> FlatGrid:
    """Only its layout matters here."""
    return FlatGrid.of(shape, (1.0,) * len(shape), torch.empty(0, device=device))


def _stored_estimate(estimate: Estimate, grid: FlatGrid) -> dict[str, Any]:
    assert estimate.inner is not None
    _, data, (u_bar, own, splits, guided) = estimate.inner
    batch = estimate.image.shape[: -len(grid.shape)]
    padded = {"u_bar": u_bar, "own": own, "splits": [split[1:] for split in splits], "guided": guided}
    return {
        "image": estimate.image,
        "subgradient": estimate.subgradient,
        "unconverged": estimate.unconverged,
        "data": data._asdict(),
        "z": [grid.unflatten(split.z, batch) for split in splits],
        **map_tensors(lambda flat: grid.unflatten(grid.inside(flat), batch), padded),
    }


def _restored_estimate(row: dict[str, Any], grid: FlatGrid) -> Estimate:
    padded = [row[key] for key in ("u_bar", "own", "splits", "guided")]
    u_bar, own, splits, guided = map_tensors(lambda image: grid.pad(grid.flatten(image)), padded)
    splits = tuple(Split(grid.flatten(z), *rest) for z, rest in zip(row["z"], splits, strict=True))
    inner = InnerState(
        row["image"],
        (SubsetState if "whole" in row["data"] else DataState)(**row["data"]),
        BregmanVariables(u_bar, own, splits, guided),
    )
    return Estimate(row["image"], row["subgradient"], inner, row["unconverged"])
