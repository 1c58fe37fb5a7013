"""Stand-ins for flat tensors, which write down what a step computes in one pixel."""

import functools
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import torch

Row = tuple[int, int]
"""One part of one array: the array's place among a step's tensors, and the part."""


class Untraceable(Exception):
    """The step does something that is no formula of a pixel and its neighbours."""


@dataclass(frozen=True, eq=False)
class Number:
    value: float


@dataclass(frozen=True, eq=False)
class Operation:
    """`form` is its text in C++, with a place for each operand."""

    form: str
    operands: tuple["Node", ...]


@dataclass(frozen=True, eq=False)
class Write:
    """A row's new value. Those of one `stage` are found in one loop over the pixels."""

    row: Row
    value: "Node"
    stage: int


class Read(NamedTuple):
    """A row's value `offset` pixels further on, as the step found it or `after` a write. None is one value a case."""

    row: Row
    offset: int | None = 0
    after: Write | None = None


Node = Number | Operation | Read

ADD, SUBTRACT, MULTIPLY, DIVIDE = "{0} + {1}", "{0} - {1}", "{0} * {1}", "{0} / {1}"
NEGATE, ROOT, INVERSE_ROOT, AT_LEAST = "-{0}", "root({0})", "1 / root({0})", "{0} < {1} ? {1} : {0}"


def _pointwise(form: str, swapped: bool = False) -> Callable[..., "Symbol"]:
    def apply(*operands: "Symbol | float") -> "Symbol":
        symbols = [item if isinstance(item, Symbol) else Symbol((Number(float(item)),), 1) for item in operands]
        count, length = (max(symbol.shape[axis] for symbol in symbols) for axis in (1, 2))
        columns = zip(*(symbol.widened(count) for symbol in symbols[:: -1 if swapped else 1]), strict=True)
        return Symbol(tuple(Operation(form, nodes) for nodes in columns), length)

    return apply


@dataclass(frozen=True)
class Symbol:
    """A flat tensor `(cases, parts, length)`, as the formula of each part. It has the methods that steps use."""

    parts: tuple[Node, ...]
    length: int

    __add__, __radd__ = _pointwise(ADD), _pointwise(ADD, swapped=True)
    __sub__, __rsub__ = _pointwise(SUBTRACT), _pointwise(SUBTRACT, swapped=True)
    __mul__, __rmul__ = _pointwise(MULTIPLY), _pointwise(MULTIPLY, swapped=True)
    __truediv__, __rtruediv__ = _pointwise(DIVIDE), _pointwise(DIVIDE, swapped=True)
    __neg__ = _pointwise(NEGATE)
    sqrt, rsqrt, maximum = _pointwise(ROOT), _pointwise(INVERSE_ROOT), _pointwise(AT_LEAST)

    @property
    def shape(self) -> tuple[int, int, int]:
        return 1, len(self.parts), self.length

    def widened(self, count: int) -> tuple[Node, ...]:
        """The parts, broadcast to `count`."""
        return self.parts * count if len(self.parts) == 1 else self.parts

    def clamp(self, *, min: float) -> "Symbol":
        return self.maximum(min)

    def abs(self) -> "Symbol":
        return self.maximum(-self)

    def square(self) -> "Symbol":
        return self * self

    def sum(self, axis: int, keepdim: bool) -> "Symbol":
        _require(axis == 1 and keepdim, "a sum over cases or pixels")
        return replace(self, parts=(added(self.parts),))

    def flip(self, axis: int) -> "Symbol":
        _require(axis == 1, "a flip of cases or pixels")
        return replace(self, parts=self.parts[::-1])

    def __getitem__(self, index: tuple[slice, slice]) -> "Symbol":
        _require(len(index) == 2 and index[0] == slice(None), "an index of cases or pixels")
        return replace(self, parts=self.parts[index[1]])

    def shifted(self, offset: int, length: int) -> "Symbol":
        """The same formulas for the pixel `offset` further on."""

        @functools.cache
        def moved(node: Node) -> Node:
            if isinstance(node, Operation):
                return Operation(node.form, tuple(map(moved, node.operands)))
            if isinstance(node, Read) and node.offset is not None:
                return node._replace(offset=node.offset + offset)
            return node

        return Symbol(tuple(map(moved, self.parts)) if offset else self.parts, length)

    @classmethod
    def __torch_function__(cls, function: Any, types: Any, arguments: Any = (), keywords: Any = None) -> "Symbol":
        _require(function is torch.cat and arguments[1:] == (1,), function.__name__)
        return cls(tuple(part for symbol in arguments[0] for part in symbol.parts), arguments[0][0].length)


def added(nodes: Sequence[Node]) -> Node:
    return functools.reduce(lambda first, second: Operation(ADD, (first, second)), nodes)


def _require(condition: bool, what: str) -> None:
    if not condition:
        raise Untraceable(what)
