"""Counts what a GPU launches for one run of a program, from its optimised HLO text."""

import collections
import dataclasses

from jaxslots.training import hlo

# These only name buffers, or are run by the host. A collective is counted apart.
_NO_KERNEL = {
    *("parameter", "constant", "tuple", "get-tuple-element", "bitcast", "opt-barrier", "after-all"),
    *("add-dependency", "while", "call", "conditional", "async", *hlo.COLLECTIVES),
}
_MOVES = {"copy", "transpose"}
_NO_ARITHMETIC = {*_MOVES, "parameter", "bitcast", "reshape", "convert", "tuple"}


@dataclasses.dataclass
class Kernels:
    """A loop's body counts at every turn. A call to cuDNN, cuBLAS or cuFFT counts once, whatever it launches."""

    launches: int = 0
    launches_in_loops: collections.Counter[str] = dataclasses.field(default_factory=collections.Counter)
    copies: int = 0  # Kernels that copy or transpose, and compute nothing.
    copy_bytes: int = 0


def count(text: str) -> Kernels:
    """The kernel launches and the copies in the text of a program compiled for a GPU."""
    kernels = Kernels()
    for operation in hlo.operations(text):
        if operation.fused or operation.opcode in _NO_KERNEL or operation.opcode.endswith("-done"):
            continue
        kernels.launches += operation.times
        if operation.loop:
            kernels.launches_in_loops[operation.loop] += operation.times
        opcodes = operation.fused_opcodes or {operation.opcode}
        if opcodes & _MOVES and opcodes <= _NO_ARITHMETIC:
            kernels.copies += operation.times
            kernels.copy_bytes += operation.times * hlo.size_in_bytes(operation.shape)
    return kernels
