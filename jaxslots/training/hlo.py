"""Reads what a compiled program will do from its optimised HLO text."""

import collections
import dataclasses
import math
import re
from collections.abc import Iterator, Mapping
from typing import NamedTuple

COLLECTIVES = ("all-reduce", "reduce-scatter", "all-gather", "all-to-all", "collective-permute")

_HOST_TRANSFERS = ("infeed", "outfeed", "send", "recv")
_WORK = ("fusion", "sort", "conditional", "convolution", "gather", "scatter", "select-and-scatter")
_LIBRARY_MATMULS = ("__cublas$", "__cudnn$conv")
_COMPUTATION = re.compile(r"^(ENTRY )?%(\S+) \(.*?\{$(.*?)^\}", re.MULTILINE | re.DOTALL)
_INSTRUCTION = re.compile(r"^\s*(?:ROOT )?%(\S+) = (.*?) ([a-z][a-z-]*)\((.*)$", re.MULTILINE)
_ARRAY = re.compile(r"\b(?:pred|[a-z]+(\d+))\[([\d,]*)\]")


@dataclasses.dataclass
class Summary:
    """Totals over one run of the program. A loop whose length the text does not give counts once."""

    # By source operation.
    cycles: collections.Counter[str] = dataclasses.field(default_factory=collections.Counter)
    collectives: collections.Counter[str] = dataclasses.field(default_factory=collections.Counter)
    collective_bytes: int = 0
    collectives_in_loops: int = 0
    loops_of_unknown_length: int = 0
    host_transfers: int = 0
    float32_matmuls: int = 0
    bfloat16_matmuls: int = dataclasses.field(default=0, compare=False)
    float16_matmuls: int = dataclasses.field(default=0, compare=False)
    loops: int = dataclasses.field(default=0, compare=False)
    loop_turns: int = dataclasses.field(default=0, compare=False)
    conditionals: int = dataclasses.field(default=0, compare=False)
    operations_without_cycles: int = dataclasses.field(default=0, compare=False)


class Operation(NamedTuple):
    """One instruction of a compiled program."""

    name: str
    shape: str
    opcode: str  # Without the "-start" of an asynchronous one.
    asynchronous: bool
    text: str  # What follows the opcode: operands and attributes.
    times: int  # In one run of the program.
    loop: str  # The innermost loop around it, or "".
    fused: bool
    fused_opcodes: frozenset[str]  # What a fusion is made of.
    shapes: Mapping[str, str]  # Of its computation's values, by name.
    turns: int | None  # Of a loop, if the text gives them.

    @property
    def source(self) -> str:
        """The JAX operation that it came from."""
        return _source(self.name, self.text)

    @property
    def operand_shapes(self) -> list[str]:
        """The HLO shape of each operand, or "" where it is not known."""
        return [
            self.shapes.get(name, "") for name in re.findall(r"%([\w.-]+)", self.text.partition("), ")[0])
        ]


def operations(text: str) -> Iterator[Operation]:
    """Follows loops, calls and fusions from the entry. The branches of a conditional are left out."""
    found = _COMPUTATION.findall(text)
    computations = {name: _INSTRUCTION.findall(body) for _, name, body in found}

    def visit(computation: str, times: int, loop: str, fused: bool) -> Iterator[Operation]:
        shapes = {name: shape for name, shape, *_ in computations[computation]}
        for name, shape, written, rest in computations[computation]:
            opcode, turns = written.removesuffix("-start"), None
            called = _find(r"(?:calls|to_apply)=%([\w.-]+)", rest)
            if opcode == "while":
                length = _find(r'"known_trip_count":\{"n":"(\d+)"', rest) or _bound(
                    computations[_find(r"condition=%([\w.-]+)", rest)]
                )
                turns = int(length) if length else None
            inside = (
                frozenset(line[2] for line in computations[called]) if opcode == "fusion" else frozenset()
            )
            yield Operation(
                name, shape, opcode, opcode != written, rest, times, loop, fused, inside, shapes, turns
            )
            if opcode == "while":
                body = _find(r"body=%([\w.-]+)", rest)
                yield from visit(body, times * (1 if turns is None else turns), _source(name, rest), fused)
            elif opcode in ("fusion", "call", "async"):
                yield from visit(called, times, loop, fused or opcode == "fusion")

    return visit(next(name for entry, name, _ in found if entry), 1, "", False)


def summarise(text: str) -> Summary:
    """Totals over the text of a compiled program."""
    summary = Summary()
    for operation in operations(text):
        opcode, times = operation.opcode, operation.times
        target = _find(r'call_target="([^"]*)"', operation.text)
        if cycles := _find(r'"estimated_cycles":"(\d+)"', operation.text):
            summary.cycles[operation.source] += times * int(cycles)
        elif opcode in _WORK and not operation.fused and not operation.name.startswith("async-collective"):
            summary.operations_without_cycles += times
        summary.host_transfers += opcode in _HOST_TRANSFERS or "callback" in target
        if opcode in ("dot", "convolution") or target.startswith(_LIBRARY_MATMULS):
            types = {shape.partition("[")[0] for shape in operation.operand_shapes[:2]}
            summary.float32_matmuls += types == {"f32"}
            summary.bfloat16_matmuls += "bf16" in types
            summary.float16_matmuls += "f16" in types
        if opcode == "while":
            summary.loops += 1
            summary.loop_turns += times * (operation.turns or 1)
            summary.loops_of_unknown_length += operation.turns is None
        summary.conditionals += opcode == "conditional"
    for collective in collectives(text):
        summary.collectives[collective.opcode] += collective.times
        summary.collective_bytes += collective.times * collective.bytes
        summary.collectives_in_loops += collective.in_loop
    return summary


class Collective(NamedTuple):
    """One exchange of data between devices."""

    opcode: str
    bytes: int  # Of its result, on one device.
    group: int  # How many devices take part. 0 is all.
    times: int
    in_loop: bool


def collectives(text: str) -> list[Collective]:
    """The exchanges between devices in the text of a compiled program."""
    found = {}
    for operation in operations(text):
        if operation.opcode in COLLECTIVES:
            # A TPU repeats an asynchronous collective in each fusion that it overlaps.
            chain = _find(r'chain_id="(\d+)"', operation.text)
            key = (chain, _find(r"channel_id=(\d+)", operation.text)) if chain else operation.name
            size, group = size_in_bytes(operation.shape), _group(operation.text)
            if operation.asynchronous and operation.opcode != "all-reduce":
                # Its shape lists the operands too.
                size -= sum(map(size_in_bytes, operation.operand_shapes))
            found[key] = Collective(operation.opcode, size, group, operation.times, bool(operation.loop))
    return list(found.values())


def _group(text: str) -> int:
    """The size of a replica group, in each of the three ways that XLA writes them."""
    if mesh := re.search(r"replica_groups=mesh\[(.*?)\].*?\{(.*?)\}", text):
        sizes = dict(re.findall(r"'(\w+)'=(\d+)", mesh[1]))
        axes = re.findall(r"'(\w+)'(?::\(\d+\)(\d+))?", mesh[2])
        return math.prod(int(part or sizes[axis]) for axis, part in axes)
    if size := _find(r"replica_groups=\[\d+,(\d+)\]", text):
        return int(size)
    return len(re.findall(r"\d+", _find(r"replica_groups=\{\{([\d,]+)\}", text)))


def _source(name: str, text: str) -> str:
    return _find(r'op_name="([^"]*)"', text) or name


def _find(pattern: str, text: str) -> str:
    found = re.search(pattern, text)
    return found[1] if found else ""


def _bound(condition: list[tuple[str, str, str, str]]) -> str:
    """N, from the condition `counter < N` that `lax.scan` makes."""
    constants = [_find(r"^(\d+)\)", rest) for _, _, opcode, rest in condition if opcode == "constant"]
    return constants[0] if len(constants) == 1 and "direction=LT" in condition[-1][3] else ""


def size_in_bytes(shape: str) -> int:
    """Of an HLO shape such as "f32[8,128]", or of a tuple of them."""
    return sum(
        int(bits or 8) // 8 * math.prod(int(n) for n in sizes.split(",") if n)
        for bits, sizes in _ARRAY.findall(shape)
    )
