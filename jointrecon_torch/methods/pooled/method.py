"""Pooling as a method."""

import copy
import json
from collections.abc import Mapping, Sequence
from dataclasses import replace
from numbers import Real
from typing import Any

import torch
from torch import Tensor, nn

from jointrecon_torch._core.tensors import brief
from jointrecon_torch.methods import storing
from jointrecon_torch.methods.bregman.algorithm import run_bregman
from jointrecon_torch.methods.bregman.arguments import check_options, hold_options
from jointrecon_torch.methods.method import Channels, Method, Priors, VoxelSize, logarithm_of, unpacked
from jointrecon_torch.methods.parameters import Relative, per_channel
from jointrecon_torch.methods.pooled.base import BasePool
from jointrecon_torch.methods.pooled.pool import Likeness, Pool
from jointrecon_torch.methods.pooled.suitable import noisy_channels
from jointrecon_torch.methods.result import Callback, Result

_FORMAT = 1
"""Of the entry "settings" of the `state_dict`."""


class Pooled(Method):
    """Voxels that look alike in the other images share their data. The best method here for PET beside an MRI.

    A pooled channel's image is the minimiser over u ≥ 0 of

        H(K u) + ½ strength · Σ w(x, x′) (t(x) − t(x′))²,     t = log(u + offset).

    The ties w come from the priors and from the other channels, which the paper's iteration reconstructs first. The
    parameters are the logarithms of the strength, of the constants and of those channels' α, and the network that
    shapes the ties. The gradient is that of the minimiser, and also reaches the data, the guides and the operators.

    The method of an automatic run also pools undersampled k-space, in a way of its own: see docs/pooling.md.

    Args:
        strength: About 300 for a brain, on any grid and at any count level. With None, withheld data choose it.
        pool: For each channel, whether it is pooled. By default counts and noisy images are.
        trusting: Follow the guides everywhere, without asking withheld data whether they fit. That takes under half
            the time. What the data plainly show is still given back.
        likeness: A module from `(voxels, 12)` to `(voxels, 5)`, or a config's file. By default the shipped one.
        constants: Starting values, by name, in place of the likeness's own: see docs/pooling.md.
        count_size: The value of one count, unless the counts are plainly multiples of another. With None it is
            estimated.
        tolerance: A fit ends once five evaluations change its image by less than this share. Double precision takes a
            hundredth of its square.
        evaluations: The most for one fit. Each is a projection and a back-projection.
        options: Keywords of `coupled_bregman`, for the iteration and for `register`.

    Example:
        >>> t1 = torch.ones(24, 24).tril()
        >>> pet = jr.Channel(jr.Identity((24, 24)), jr.Poisson(torch.poisson(2 + 6 * t1)), nonnegative=True)
        >>> image = jr.reconstruct(pet, jr.Pooled(strength=300), priors=[t1]).images[0]
        >>> bool((image - 2 - 6 * t1).std() < (pet.data - 2 - 6 * t1).std() / 3)
        True
    """

    learning_rates = (0.05, 0.002)

    def __init__(
        self,
        strength: float | Tensor | None = 300.0,
        *,
        pool: Sequence[BasePool | bool | None] | None = None,
        trusting: bool = False,
        likeness: Likeness = None,
        constants: Mapping[str, float] | None = None,
        count_size: float | None = 1.0,
        tolerance: float = 3e-4,
        evaluations: int = 300,
        **options: Any,
    ) -> None:
        super().__init__()
        keywords: dict[str, Any] = {"trusting": trusting, "likeness": likeness, "constants": constants}
        keywords |= {"count_size": count_size, "tolerance": tolerance, "evaluations": evaluations}
        if pool is not None and not (
            isinstance(pool, Sequence) and all(isinstance(p, BasePool | bool | None) for p in pool)
        ):
            raise TypeError(f"pool must be True or False for each channel, not {pool!r}.")
        if pool is not None and not any(pool):
            raise ValueError("No channel is to be pooled. Give True for one, or use CoupledBregman.")
        pools = [Pool(strength, **keywords) if p is True else _thawed(p) for p in pool or [True] if p]
        self._set_up(pools, None if pool is None else tuple(map(bool, pool)), options)

    def _set_up(self, pools: Sequence[BasePool], pooled: tuple[bool, ...] | None, options: dict[str, Any]) -> None:
        check_options(options)
        self.pools, self.pooled, self.options = nn.ModuleList(pools), pooled, options
        self.log_alpha = nn.ParameterDict()
        """By the index of each channel that is not pooled: its α, or its factor on the automatic one."""
        for index, alpha in enumerate(per_channel(options.get("alpha"), len(pooled), "alpha") if pooled else ()):
            value = 1.0 if alpha is None else alpha.factor if isinstance(alpha, Relative) else alpha
            if pooled and not pooled[index] and isinstance(value, Real):
                self.log_alpha[str(index)] = logarithm_of(value, "alpha")
        hold_options(self, options)

    def forward(
        self,
        channels: Channels,
        *,
        priors: Priors = (),
        voxel_size: VoxelSize = None,
        callback: Callback | None = None,
        **changes: Any,
    ) -> Result:
        """Reconstruct. Further keywords replace the `options`."""
        channels, priors, voxel_size = unpacked(self, channels, priors, voxel_size)
        arguments: dict[str, Any] = (
            self.arguments() | {"priors": priors, "voxel_size": voxel_size, "callback": callback} | changes
        )
        if self.pooled is None:
            if not any(suited := noisy_channels(channels, len(priors), voxel_size)):
                raise ValueError("No channel is counts or a noisy image. Say which to pool, as in pool=(True, False).")
            arguments["pool"] = [self.pools[0] if own else None for own in suited]
        elif len(self.pooled) != len(channels):
            raise ValueError(f"The method is for {len(self.pooled)} channels, but got {len(channels)}.")
        result = run_bregman(channels, **arguments)
        chose = {"own_weight", "iterations"} & set(result.automatic) or any(p.strength is None for p in self.pools)
        return result if chose or changes else replace(result, _method=self)

    def arguments(self) -> dict[str, Any]:
        """The keywords of `coupled_bregman`."""
        if self.pooled is None:
            return dict(self.options)
        pools, alpha = iter(self.pools), per_channel(self.options.get("alpha"), len(self.pooled), "alpha")
        for key, logarithm in self.log_alpha.items():
            relative = isinstance(alpha[int(key)], Relative | None)
            alpha[int(key)] = Relative(logarithm.exp()) if relative else logarithm.exp()
        return self.options | {"alpha": tuple(alpha), "pool": tuple(next(pools) if p else None for p in self.pooled)}

    def settings(self) -> dict[str, Any]:
        if self.pooled is None:
            return self.options | self.pools[0].settings()  # type: ignore[operator]
        return self.options | {"pool": self.arguments()["pool"]}

    def constants(self) -> list[nn.Parameter]:
        return [parameter for name, parameter in self.named_parameters() if "log_" in name]

    def summary(self) -> dict[str, list[float]]:
        strengths = [pool.log_strength for pool in self.pools if pool.log_strength is not None]
        rows = {"strength": strengths, "alpha": list(self.log_alpha.values())}
        return {name: [value.mean().exp().item() for value in row] for name, row in rows.items() if row}

    def _save_to_state_dict(self, destination: dict[str, Any], prefix: str, keep_vars: bool) -> None:
        """The settings come along as the bytes of a text, so that `Pooled().load_state_dict` restores all."""
        super()._save_to_state_dict(destination, prefix, keep_vars)
        text = storing.as_text({"format": _FORMAT, "pooled": self.pooled, "pools": list(self.pools), **self.options})
        destination[f"{prefix}settings"] = torch.tensor(list(text.encode()), dtype=torch.uint8, device="cpu")

    def _load_from_state_dict(self, state: dict[str, Any], prefix: str, *rest: Any) -> None:
        if (stored := state.pop(f"{prefix}settings", None)) is not None:
            self._adopt(bytes(stored.to(torch.uint8).tolist()).decode())
        super()._load_from_state_dict(state, prefix, *rest)

    def _adopt(self, text: str) -> None:
        """Take on stored settings. Parameters that stay are the same objects, which an optimiser may hold."""
        if (version := json.loads(text)["format"]) > _FORMAT:
            raise ValueError(f"The state has format {version}, but this program reads {_FORMAT}. Upgrade it.")
        mine = {"pools": list(self.pools), **self.options}
        own = {key: value for key, value in mine.items() if storing.has_own_objects(value)}
        options, before = storing.from_text(text, own), dict(self.named_parameters())
        like = next(iter(before.values()))
        del options["format"]
        self._set_up(options.pop("pools"), options.pop("pooled"), options)
        for name, parameter in self.to(like).named_parameters():
            if name in before and before[name].shape == parameter.shape:
                path, _, attribute = name.rpartition(".")
                self.get_submodule(path)._parameters[attribute] = before[name]

    def __repr__(self) -> str:
        strengths = [pool.strength for pool in self.pools]
        parts = [f"strength={brief(strengths[0] if len(strengths) == 1 else strengths)}"]
        parts += ["trusting=True"] * any(pool.trusting for pool in self.pools)
        arguments = self.arguments() | {"pool": self.pooled}
        shown = ("pool", "alpha", "own_weight", "iterations", "register")
        parts += [f"{name}={brief(arguments[name])}" for name in shown if arguments.get(name) is not None]
        return f"Pooled({', '.join(parts)})"


def _thawed(pool: Any) -> BasePool:
    """A result's pool is frozen, and stays as it is."""
    return pool if any(p.requires_grad for p in pool.parameters()) else copy.deepcopy(pool).requires_grad_()
