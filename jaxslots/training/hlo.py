"""Reads what a compiled program will do from its optimised HLO text."""

import collections
import math
import re
from collections.abc import Iterator, Mapping
from typing import NamedTuple

COLLECTIVES = ("all-reduce", "reduce-scatter", "all-gather", "all-to-all", "collective-permute")

_HOST_TRANSFERS = ("infeed", "outfeed", "send", "recv")
_WORK = ("fusion", "sort", "conditional", "convolution", "gather", "scatter", "select-and-scatter")
_LIBRARY_MATMULS = ("__cublas$", "__cudnn$conv")
# These only name buffers, or are run by the host. A collective is counted apart.
_NO_KERNEL = {
    *("parameter", "constant", "tuple", "get-tuple-element", "bitcast", "opt-barrier", "after-all"),
    *("add-dependency", "while", "call", "conditional", "async", *COLLECTIVES),
}
_MOVES = {"copy", "transpose"}
_NO_ARITHMETIC = {*_MOVES, "parameter", "bitcast", "reshape", "convert", "tuple"}

_COMPUTATION = re.compile(r"^(ENTRY )?%(\S+) \(.*?\{$(.*?)^\}", re.MULTILINE | re.DOTALL)
_INSTRUCTION = re.compile(r"^\s*(?:ROOT )?%(\S+) = (.*?) ([a-z][a-z-]*)\((.*)$", re.MULTILINE)
_ARRAY = re.compile(r"\b(?:pred|[a-z]+(\d+))\[([\d,]*)\]")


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


def summarise(text: str) -> collections.Counter[str]:
    """Totals over one run of a program, by their names in the report. A loop of unknown length counts once."""
    counts = collections.Counter(
        dict.fromkeys(
            (*(name.replace("-", "_") for name in COLLECTIVES), "collective_bytes", "collectives_in_loops"), 0
        )
    )
    for opcode, size, _, times, in_loop in collectives(text):
        counts.update(
            {opcode.replace("-", "_"): times}, collective_bytes=times * size, collectives_in_loops=in_loop
        )
    for operation in operations(text):
        opcode, target = operation.opcode, _find(r'call_target="([^"]*)"', operation.text)
        is_matmul = opcode in ("dot", "convolution") or target.startswith(_LIBRARY_MATMULS)
        types = {shape.partition("[")[0] for shape in operation.operand_shapes[:2]} if is_matmul else set()
        counts.update(
            loops=opcode == "while",
            loop_turns=(opcode == "while") * operation.times * (operation.turns or 1),
            loops_of_unknown_length=opcode == "while" and operation.turns is None,
            conditionals=opcode == "conditional",
            host_transfers=opcode in _HOST_TRANSFERS or "callback" in target,
            float32_matmuls=types == {"f32"},
            bfloat16_matmuls="bf16" in types,
            float16_matmuls="f16" in types,
        )
    return counts


def cycles(text: str) -> tuple[collections.Counter[str], int]:
    """A TPU compiler's estimates by source operation, and how many operations have none."""
    by_source, without = collections.Counter[str](), 0
    for operation in operations(text):
        if count := _find(r'"estimated_cycles":"(\d+)"', operation.text):
            by_source[operation.source] += operation.times * int(count)
        elif operation.opcode in _WORK and not (
            operation.fused or operation.name.startswith("async-collective")
        ):
            without += operation.times
    return by_source, without


def kernels(text: str) -> tuple[collections.Counter[str], collections.Counter[str]]:
    """What a GPU launches, by the names in the report, and the launches in each loop.

    A call to cuDNN, cuBLAS or cuFFT counts once. A layout copy is a kernel that copies or transposes, and no more.
    """
    counts, by_loop = collections.Counter(kernel_launches=0), collections.Counter[str]()
    for operation in operations(text):
        if not (operation.fused or operation.opcode in _NO_KERNEL or operation.opcode.endswith("-done")):
            opcodes = operation.fused_opcodes or {operation.opcode}
            copies = operation.times if opcodes & _MOVES and opcodes <= _NO_ARITHMETIC else 0
            by_loop.update({operation.loop: operation.times} if operation.loop else {})
            counts.update(
                kernel_launches=operation.times,
                layout_copies=copies,
                layout_copy_bytes=copies * size_in_bytes(operation.shape),
            )
    counts["kernel_launches_in_loops"] = by_loop.total()
    return counts, by_loop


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
