"""Recognises a problem again. Unlike a hash it forgives rounding, which differs between machines."""

import dataclasses
import math
from collections.abc import Iterator, Mapping, Sequence
from typing import Any

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import pad

from jointrecon_torch._core.trees import tensors_in
from jointrecon_torch.model.channel import Channel
from jointrecon_torch.operators.spectrum import irregular

_PIECE, _WIDTH, _PRODUCTS = 2**17, 509, 16
"""The entries that are converted at once, the length of the rows that they are laid in, and the number of inner
products. Stored fingerprints depend on all three."""

_MEASURED, _COMPUTED = 3e-6, 1e-4
"""The share of its norm by which a tensor may differ. Data are rounded, or transformed in single precision, which
moves them by up to a tenth of the first. What an operator computes differs more between devices."""

_DATA = "fingerprint of the data"
"""Heads the part of a channel's fingerprint that older files lack."""


@torch.no_grad()
def data_fingerprint(channel: Channel) -> Tensor:
    """A row for the data and each tensor beside them, such as a background: its norm, and then inner products.

    The products of two tensors lie about as far apart as the tensors do, wherever and however these differ. It takes
    one pass, copies only small pieces, and does not wait for the device.
    """
    return torch.stack([_row(_spread(tensor, channel.data)) for tensor in tensors_in(channel.fidelity)])


def same_data(first: Tensor, second: Tensor) -> bool:
    """Whether two results of `data_fingerprint` differ by no more than rounding."""
    return alike(*([tuple(row) for row in rows.tolist()] for rows in (first, second)))


def _spread(tensor: Tensor, data: Tensor) -> Tensor:
    """One number and an array that is full of it are the same background."""
    fits = tensor.ndim <= data.ndim and all(
        n in (1, m) for n, m in zip(tensor.shape[::-1], data.shape[::-1], strict=False)
    )
    return (tensor.expand(data.shape) if fits else tensor).detach()


def _row(tensor: Tensor) -> Tensor:
    """Each product's pattern is one along the rows times one across them, so that none is as large as the data."""
    along, done = _pattern(0, _WIDTH * _PRODUCTS, tensor.device).view(_WIDTH, _PRODUCTS), _WIDTH * _PRODUCTS
    squares, products = along.new_zeros(()), along.new_zeros(_PRODUCTS)
    for piece in _pieces(tensor):
        flat = (torch.view_as_real(piece.resolve_conj()) if piece.is_complex() else piece).double().flatten()
        sums = pad(flat, (0, -len(flat) % _WIDTH)).view(-1, _WIDTH) @ along
        across = _pattern(done, sums.numel(), tensor.device).view(sums.shape)
        squares, products, done = squares + flat @ flat, products + (across * sums).sum(0), done + sums.numel()
    # Either pattern has the mean square ½.
    return torch.cat([squares.sqrt()[None], products * (2 / math.sqrt(_PRODUCTS))])


def _pieces(tensor: Tensor) -> Iterator[Tensor]:
    """Views of at most `_PIECE` entries, in order."""
    if tensor.numel() <= _PIECE:
        yield tensor
    elif (each := tensor[0].numel()) <= _PIECE:
        yield from tensor.split(_PIECE // each)
    else:
        for part in tensor:
            yield from _pieces(part)


def _pattern(start: int, count: int, device: torch.device) -> Tensor:
    """A stretch of the values of `irregular`."""
    return torch.arange(start, start + count, dtype=torch.float64, device=device).square().cos()


def _summary(tensor: Tensor) -> tuple[float, float, float]:
    """The norm, and the inner product with `irregular` values."""
    sums, done = torch.zeros(3, dtype=torch.float64, device=tensor.device), 0
    for piece in _pieces(tensor):
        flat, pattern = piece.flatten(), _pattern(done, piece.numel(), tensor.device)
        real, imaginary = flat.real.double(), flat.imag.double() if flat.is_complex() else torch.zeros_like(pattern)
        sums += torch.stack([real @ real + imaginary @ imaginary, real @ pattern, imaginary @ pattern])
        done += len(flat)
    squares, first, second = sums.tolist()
    return math.sqrt(squares), first, second


@torch.no_grad()
def fingerprint(value: Any) -> Any:
    """Nested lists of strings, in which a tensor is a tuple of its norm and some inner products."""
    if isinstance(value, Channel):
        probe = irregular(value.shape).to(value.data.real)
        data = [_DATA, *map(tuple, data_fingerprint(value).tolist())]
        return [*fingerprint([value.operator(probe), value.fidelity, value.nonnegative]), data]
    if isinstance(value, Tensor | np.ndarray):
        return [str(tuple(value.shape)), _summary(torch.as_tensor(value))]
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
        if len(first) != len(second):
            first, second = (
                [p for p in parts if not (isinstance(p, list) and p[:1] == [_DATA])] for parts in (first, second)
            )
        return len(first) == len(second) and all(map(alike, first, second))
    if isinstance(first, tuple):
        share = _MEASURED if len(first) == 1 + _PRODUCTS else _COMPUTED
        return len(first) == len(second) and math.dist(first, second) <= share * first[0]
    return bool(first == second)
