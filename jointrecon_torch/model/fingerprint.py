"""Recognises a problem again. Unlike a hash it forgives rounding, which differs between machines."""

import dataclasses
import math
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import torch
from torch import Tensor

from jointrecon_torch.model.channel import Channel
from jointrecon_torch.operators.spectrum import irregular


@torch.no_grad()
def fingerprint(value: Any) -> Any:
    """Nested lists of strings, in which a tensor is a tuple of its norm and two inner products."""
    if isinstance(value, Channel):
        probe = irregular(value.shape).to(value.data.real)
        return fingerprint([value.operator(probe), value.fidelity, value.nonnegative])
    if isinstance(value, Tensor | np.ndarray):
        tensor = torch.as_tensor(value).cpu().to(torch.complex128)
        product = complex((tensor * irregular(tensor.shape)).sum())
        return [str(tuple(tensor.shape)), (float(tensor.norm()), product.real, product.imag)]
    if hasattr(value, "_identity"):
        return [type(value).__name__, fingerprint(value._identity())]
    if dataclasses.is_dataclass(value):
        # A field that is newer than the checkpoint's format counts only if it is set, so that older checkpoints match.
        fields = (field for field in dataclasses.fields(value) if field.metadata.get("added"))
        unset = {field.name for field in fields if getattr(value, field.name) is field.default}
        return [type(value).__name__, fingerprint({k: v for k, v in vars(value).items() if k not in unset})]
    if isinstance(value, Mapping):
        return [[key, fingerprint(value[key])] for key in sorted(value)]
    if isinstance(value, Sequence) and not isinstance(value, str):
        return [fingerprint(item) for item in value]
    return "function" if callable(value) else repr(value)


def alike(first: Any, second: Any) -> bool:
    """Whether two fingerprints are of the same thing."""
    if type(first) is not type(second):
        return False
    if isinstance(first, list):
        return len(first) == len(second) and all(map(alike, first, second))
    return math.dist(first, second) <= 1e-4 * first[0] if isinstance(first, tuple) else first == second
