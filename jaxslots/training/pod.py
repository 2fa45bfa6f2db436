"""Compiles the real training step for a TPU slice that is not there. Every figure is the compiler's estimate."""

import importlib.util
import re
import time
from collections.abc import Sequence
from typing import Any, NamedTuple

import jax
from jax.experimental import topologies

from jaxslots.errors import JaxslotsError, check_choice, first_line
from jaxslots.training import hlo
from jaxslots.training.flops import matmul_flops
from jaxslots.training.step import Trainer
from jaxslots.training.task import Task


class Chip(NamedTuple):
    bfloat16_flops: float
    hertz: float
    hbm_bytes: int


CHIPS = {
    "v5e": Chip(197e12, 1.5e9, 16 << 30),
    "v5p": Chip(459e12, 1.75e9, 95 << 30),
    "v6e": Chip(918e12, 1.75e9, 32 << 30),
}


def describe(topology: str) -> tuple[Chip, Sequence[jax.Device]]:
    """The chips of a slice such as "v5e:16x16"."""
    if not re.fullmatch(r"\w+:[1-9]\d{0,2}(x[1-9]\d{0,2}){1,2}", topology):
        raise JaxslotsError(f"--topology is a chip and a shape, such as v5e:16x16, not {topology!r}")
    check_choice("TPU", kind := topology.partition(":")[0], CHIPS)
    if importlib.util.find_spec("libtpu") is None:
        raise JaxslotsError('--topology needs the TPU compiler, though no TPU: pip install "jax[tpu]"')
    try:
        return CHIPS[kind], topologies.get_topology_desc(topology, "tpu").devices
    except RuntimeError as error:
        raise JaxslotsError(f"the TPU compiler does not take {topology}: {first_line(error)}") from error


def estimate(task: Task, chip: Chip, devices: Sequence[jax.Device]) -> tuple[dict[str, Any], str]:
    """The report, and the optimised HLO."""
    trainer = Trainer(task, devices)
    shapes, started = trainer.input_shapes(), time.perf_counter()
    traced = trainer.step.trace(*shapes)
    try:
        compiled = traced.lower().compile()
    except RuntimeError as error:
        if "RESOURCE_EXHAUSTED" not in str(error):
            raise
        raise JaxslotsError(
            f"the step does not fit a chip ({first_line(error)}); try --config.microbatches=N, "
            "--config.remat=True or --config.parameter_shards=N"
        ) from error
    compile_seconds = time.perf_counter() - started

    text, memory = compiled.as_text() or "", compiled.memory_analysis()
    cost: Any = compiled.cost_analysis()
    assert memory is not None
    program, flops = hlo.summarise(text), matmul_flops(traced.jaxpr)
    # The compiler's own "optimal_seconds" is no use: each custom call adds -1 to it.
    seconds = program.cycles.total() / chip.hertz
    kept = memory.argument_size_in_bytes + memory.output_size_in_bytes - memory.alias_size_in_bytes
    slowest = (
        f"{name.removeprefix('jit(_step)/')} {cycles / program.cycles.total():.0%}"
        for name, cycles in program.cycles.most_common(3)
    )
    report = {
        "source": "the compiler's estimates; nothing was run",
        "devices": len(devices),
        "batch_size": task.config.batch_size,
        "compile_seconds": compile_seconds,
        "hbm_bytes_per_device": kept + memory.temp_size_in_bytes + memory.generated_code_size_in_bytes,
        "hbm_capacity_bytes": chip.hbm_bytes,
        "flops_per_step": flops,
        "flops_per_device": cost["flops"],
        "bytes_accessed_per_device": cost["bytes accessed"],
        "estimated_seconds_per_step": seconds,
        "estimated_examples_per_second": task.config.batch_size / seconds,
        "estimated_share_of_peak": flops / len(devices) / seconds / chip.bfloat16_flops,
        **{name.replace("-", "_"): program.collectives[name] for name in hlo.COLLECTIVES},
        "collective_bytes": program.collective_bytes,
        "collectives_in_loops": program.collectives_in_loops,
        "loops_of_unknown_length": program.loops_of_unknown_length,
        "host_transfers": program.host_transfers,
        "float32_matmuls": program.float32_matmuls,
        "slowest_operations": "; ".join(slowest),
    }
    return report, text
