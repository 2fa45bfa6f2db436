"""Reads what a compiled program will do from its optimised HLO text."""

import collections
import dataclasses
import math
import re

COLLECTIVES = ("all-reduce", "reduce-scatter", "all-gather", "all-to-all", "collective-permute")

_HOST_TRANSFERS = ("infeed", "outfeed", "send", "recv")
_COMPUTATION = re.compile(r"^(ENTRY )?%(\S+) \(.*?\{$(.*?)^\}", re.MULTILINE | re.DOTALL)
_INSTRUCTION = re.compile(r"^\s*(?:ROOT )?%(\S+) = (.*?) ([a-z][a-z-]*)\((.*)$", re.MULTILINE)
_ARRAY = re.compile(r"\b(?:pred|[a-z]+(\d+))\[([\d,]*)\]")


@dataclasses.dataclass
class Summary:
    """Totals over one run of the program. A loop whose length the text does not give counts once."""

    cycles: collections.Counter[str] = dataclasses.field(
        default_factory=collections.Counter
    )  # By source operation.
    collectives: collections.Counter[str] = dataclasses.field(default_factory=collections.Counter)
    collective_bytes: int = 0
    collectives_in_loops: int = 0
    loops_of_unknown_length: int = 0
    host_transfers: int = 0
    float32_matmuls: int = 0


def summarise(text: str) -> Summary:
    computations = {name: _INSTRUCTION.findall(body) for _, name, body in _COMPUTATION.findall(text)}
    summary = Summary()

    def visit(computation: str, times: int, in_loop: bool) -> None:
        shapes = {name: shape for name, shape, *_ in computations[computation]}
        for name, shape, opcode, rest in computations[computation]:
            opcode = opcode.removesuffix("-start")
            if cycles := _find(r'"estimated_cycles":"(\d+)"', rest):
                summary.cycles[_find(r'op_name="([^"]*)"', rest) or name] += times * int(cycles)
            if opcode in COLLECTIVES:
                summary.collectives[opcode] += times
                summary.collective_bytes += times * _bytes(shape)
                summary.collectives_in_loops += in_loop
            summary.host_transfers += opcode in _HOST_TRANSFERS or "callback" in _find(
                r'call_target="([^"]*)"', rest
            )
            if opcode in ("dot", "convolution"):
                operands = re.findall(r"%([\w.-]+)", rest)[:2]
                summary.float32_matmuls += all(
                    shapes.get(operand, "").startswith("f32") for operand in operands
                )
            if opcode == "while":
                length = _find(r'"known_trip_count":\{"n":"(\d+)"', rest) or _bound(
                    computations[_find(r"condition=%([\w.-]+)", rest)]
                )
                summary.loops_of_unknown_length += not length
                visit(_find(r"body=%([\w.-]+)", rest), times * int(length or 1), True)
            elif opcode in ("fusion", "call", "async"):
                visit(_find(r"(?:calls|to_apply)=%([\w.-]+)", rest), times, in_loop)

    visit(next(name for entry, name, _ in _COMPUTATION.findall(text) if entry), 1, False)
    return summary


def _find(pattern: str, text: str) -> str:
    found = re.search(pattern, text)
    return found[1] if found else ""


def _bound(condition: list[tuple[str, str, str, str]]) -> str:
    """N, from the condition `counter < N` that `lax.scan` makes."""
    constants = [_find(r"^(\d+)\)", rest) for _, _, opcode, rest in condition if opcode == "constant"]
    return constants[0] if len(constants) == 1 and "direction=LT" in condition[-1][3] else ""


def _bytes(shape: str) -> int:
    return sum(
        int(bits or 8) // 8 * math.prod(int(n) for n in sizes.split(",") if n)
        for bits, sizes in _ARRAY.findall(shape)
    )
