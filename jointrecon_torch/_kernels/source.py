"""A program as C++. Sizes, offsets and numbers are passed in, so that one text serves every shape."""

from importlib import resources
from typing import NamedTuple

from jointrecon_torch._kernels.program import Program, Stage, nodes_in_stage, operands_of
from jointrecon_torch._kernels.symbols import Node, Number, Operation, Read, Row


class Source(NamedTuple):
    text: str
    numbers: list[float]
    offsets: list[int]


def source_of(program: Program, double: bool) -> Source:
    """The text has the arithmetic of the tensor code, in the same order, and so gives the same bits."""
    numbers: list[float] = []
    offsets: list[int] = []
    loops = [_loop(stage, numbers, offsets) for stage in program.stages]
    stages = [f"[](Call& call, Place at, Index begin, Index end) {{\n{loop}}}" for loop in loops]
    frame = resources.files(__package__).joinpath("loops.cpp").read_text("utf-8")
    text = frame.replace("REAL", "double" if double else "float").replace("STAGES", ",\n".join(stages))
    return Source(text, numbers, offsets)


def _loop(stage: Stage, numbers: list[float], offsets: list[int]) -> str:
    """The body of one stage. It adds what it needs to `numbers` and `offsets`."""
    before: list[str] = []
    within: list[str] = []
    names: dict[Node, str] = {}
    pointers: dict[tuple[Row, bool], str] = {}

    def pointer(row: Row, new: bool) -> str:
        if (row, new) not in pointers:
            name = pointers[row, new] = f"row{len(pointers)}"
            before.append(f"Real* const {name} = call.row({row[0]}, {row[1]}, {int(new)}, at);")
        return pointers[row, new]

    for node in nodes_in_stage(stage):
        name, operands = f"v{len(names)}", [names[item] for item in operands_of(node, stage[0].stage)]
        if isinstance(node, Number):
            before.append(f"const Real {name} = call.numbers[{len(numbers)}];")
            numbers.append(node.value)
        elif isinstance(node, Operation):
            within.append(f"const Real {name} = {node.form.format(*operands)};")
        elif operands:
            name = operands[0]
        else:
            assert isinstance(node, Read)
            row = pointer(node.row, node.after is not None)
            if node.offset is None:
                before.append(f"const Real {name} = *{row};")
            else:
                if node.offset:
                    before.append(f"const Real* const at_{name} = {row} + call.offsets[{len(offsets)}];")
                    offsets.append(node.offset)
                within.append(f"const Real {name} = {f'at_{name}' if node.offset else row}[i];")
        names[node] = name
    within += [f"{pointer(write.row, True)}[i] = {names[write.value]};" for write in stage]
    loop = ["#pragma omp simd", "for (Index i = begin; i < end; i++) {", *(f"  {line}" for line in within), "}"]
    return "".join(f"  {line}\n" for line in before + loop)
