"""A step as a few loops over the pixels, found by running it on symbols, and the loops of its derivative."""

from collections import defaultdict
from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass, field
from typing import Any, NamedTuple

from jointrecon_torch._core.trees import map_tensors
from jointrecon_torch._kernels import symbols
from jointrecon_torch._kernels.flat import FlatGrid
from jointrecon_torch._kernels.symbols import Node, Number, Operation, Read, Row, Symbol, Untraceable, Write

Stage = tuple[Write, ...]


@dataclass(frozen=True)
class Slot:
    """All that tracing needs to know of a tensor."""

    parts: int
    length: int


class Program(NamedTuple):
    """Its arrays are the step's `tensors`, then one with `scratch` padded parts, and then any cotangents."""

    stages: tuple[Stage, ...]
    tensors: int
    scratch: int


@dataclass(frozen=True)
class _Recorder(FlatGrid):
    """A grid for symbols, which notes each write."""

    scratch: int = 0
    writes: list[Write] = field(default_factory=list)

    def _stencil(self, padded: Any, plus: int, minus: int | None) -> Any:
        pixels = padded.length - 2 * self.margin
        return padded.shifted(plus, pixels) if minus is None else self.inside(padded, plus) - self.inside(padded, minus)

    def pad(self, flat: Any) -> Any:
        rows = [(self.scratch, self.used + part) for part in range(len(flat.parts))]
        return self._written(rows, flat, flat.length + 2 * self.margin)

    def store(self, old: Any, new: Any) -> Any:
        return self._written([read.row for read in old.parts], new, old.length)

    @property
    def used(self) -> int:
        return sum(write.row[0] == self.scratch for write in self.writes)

    def _written(self, rows: list[Row], new: Symbol, length: int) -> Symbol:
        for row, value in zip(rows, new.widened(len(rows)), strict=True):
            # A neighbour's new value is known only when the loop that writes it has ended.
            waits = [n.after.stage + bool(n.offset) for n in nodes_of([value]) if isinstance(n, Read) and n.after]
            self.writes.append(Write(row, value, max(waits, default=0)))
        return Symbol(tuple(Read(write.row, 0, write) for write in self.writes[-len(rows) :]), length)


def trace(step: Callable[..., Any], outline: tuple[Any, ...]) -> Program:
    """`outline` is the step's arguments, the grid first, with a `Slot` for each tensor."""
    slots: list[Slot] = []

    def symbol(slot: Any) -> Symbol:
        slots.append(slot)
        reads = (Read((len(slots) - 1, part), None if slot.length == 1 else 0) for part in range(slot.parts))
        return Symbol(tuple(reads), slot.length)

    grid, *others = map_tensors(symbol, outline, Slot)
    recorder = _Recorder(**vars(grid), scratch=len(slots))
    step(recorder, *others)
    writes = {write.row: write for write in recorder.writes}
    stages = [tuple(w for w in writes.values() if w.stage == s) for s in sorted({w.stage for w in writes.values()})]
    for number, stage in enumerate(stages):
        for node in nodes_in_stage(stage):
            old = isinstance(node, Read) and node.after is None and node.row in writes
            if old and writes[node.row].stage < number + bool(node.offset):  # type: ignore[union-attr]
                raise Untraceable("a variable that is read after it has been overwritten")
    return Program(tuple(stages), len(slots), recorder.used)


def operands_of(node: Node, stage: int | None) -> tuple[Node, ...]:
    """What a node is computed from. Within a `stage`, a value that it has just written need not be read back."""
    if isinstance(node, Read) and node.after is not None and node.after.stage == stage:
        return (node.after.value,)
    return node.operands if isinstance(node, Operation) else ()


def nodes_of(values: Iterable[Node], stage: int | None = None) -> list[Node]:
    """Each node once, after its operands."""
    found: dict[Node, None] = {}

    def visit(node: Node) -> None:
        if node not in found:
            for operand in operands_of(node, stage):
                visit(operand)
            found[node] = None

    for value in values:
        visit(value)
    return list(found)


def nodes_in_stage(stage: Stage) -> list[Node]:
    return nodes_of([write.value for write in stage], stage[0].stage)


def reverse(program: Program, masks: int) -> Program:
    """Reverse-mode differentiation of one step, by all tensors but the first `masks`.

    It turns the variables' cotangents into those before the step, and adds to the constants', pixel by pixel.
    """
    if program.scratch:
        raise Untraceable("the derivative of a step that pads")
    stages: list[Stage] = []
    spare = 0

    def cotangent(row: Row) -> Read:
        return Read((program.tensors + 1 + row[0], row[1]))

    for stage in reversed(program.stages):
        here: dict[Row, list[Node]] = {write.row: [] for write in stage}
        there: dict[Row, list[Node]] = {}
        writes = []
        for read, share in _pulled_back(stage, cotangent):
            if read.row[0] < masks:
                continue
            if read.offset:  # What belongs to a neighbour is left in the scratch, where that one collects it.
                writes.append(((program.tensors, spare), share))
                there.setdefault(read.row, [cotangent(read.row)]).append(Read(writes[-1][0], -read.offset))
                spare += 1
            else:
                here.setdefault(read.row, [cotangent(read.row)]).append(share)
        for sums, first in ((here, writes), (there, [])):
            pairs = first + [(cotangent(row).row, symbols.added(terms or [Number(0)])) for row, terms in sums.items()]
            stages += [tuple(Write(row, value, stage[0].stage) for row, value in pairs)] if pairs else []
    return Program(tuple(stages), program.tensors, spare)


def _pulled_back(stage: Stage, cotangent: Callable[[Row], Read]) -> Iterator[tuple[Read, Node]]:
    """Each read of a stage, with its cotangent."""
    shares: dict[Node, list[Node]] = defaultdict(list)
    for write in stage:
        shares[write.value].append(cotangent(write.row))
    for node in reversed(nodes_in_stage(stage)):
        if not shares[node]:
            continue
        seed, operands = symbols.added(shares[node]), operands_of(node, stage[0].stage)
        if isinstance(node, Operation):
            if node.form not in _DERIVATIVES:
                raise Untraceable(f"the derivative of {node.form}")
            for operand, form in zip(operands, _DERIVATIVES[node.form], strict=True):
                shares[operand].append(Operation(form, (seed, node, *operands)))
        elif operands:
            shares[operands[0]].append(seed)
        elif isinstance(node, Read):
            yield node, seed


_DERIVATIVES = {
    symbols.ADD: ("{0}", "{0}"),
    symbols.SUBTRACT: ("{0}", "-{0}"),
    symbols.MULTIPLY: ("{0} * {3}", "{0} * {2}"),
    symbols.INVERSE_ROOT: ("{0} * {1} * {1} * {1} * Real(-0.5)",),
    symbols.AT_LEAST: ("{2} < {3} ? 0 : {0}", "{2} < {3} ? {0} : 0"),
}
"""For each operand, its cotangent from the result's cotangent, the result, and the operands."""
