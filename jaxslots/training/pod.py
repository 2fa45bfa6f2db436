"""Compiles the real training step for TPUs or GPUs that are not there. Every figure is an estimate."""

import collections
import importlib.util
import os
import re
import time
from collections.abc import Sequence
from typing import Any

import jax
from jax.experimental import topologies

from jaxslots.errors import JaxslotsError, check_choice, first_line
from jaxslots.training import hlo, interconnect
from jaxslots.training.chips import GPUS, TPUS, Chip, Gpu
from jaxslots.training.flops import step_flops
from jaxslots.training.step import Trainer
from jaxslots.training.task import Task

CHIPS: dict[str, Chip | Gpu] = {**TPUS, **GPUS}

_FORMS = (
    'a TPU slice such as v5e:16x16 (pip install "jax[tpu]") '
    'or hosts x GPUs such as a100:1x8 (pip install "jax[cuda12]")'
)


def describe(topology: str) -> tuple[Chip | Gpu, Sequence[jax.Device]]:
    """The chips of a TPU slice such as "v5e:16x16", or of hosts x GPUs such as "a100:1x8"."""
    if not re.fullmatch(r"\w+:[1-9]\d{0,2}(x[1-9]\d{0,2}){1,2}", topology):
        raise JaxslotsError(f"--topology is {_FORMS}, not {topology!r}")
    kind, _, shape = topology.partition(":")
    try:
        check_choice("chip", kind, CHIPS)
    except JaxslotsError as error:
        raise JaxslotsError(f"{error}; --topology is {_FORMS}") from None
    chip = CHIPS[kind]
    try:
        return chip, _gpus(chip, shape) if isinstance(chip, Gpu) else _tpus(topology)
    except RuntimeError as error:
        raise JaxslotsError(f"the compiler does not take {topology}: {first_line(error)}") from error


def _tpus(topology: str) -> Sequence[jax.Device]:
    if importlib.util.find_spec("libtpu") is None:
        raise JaxslotsError('--topology needs the TPU compiler, though no TPU: pip install "jax[tpu]"')
    return topologies.get_topology_desc(topology, "tpu").devices


def _gpus(gpu: Gpu, shape: str) -> Sequence[jax.Device]:
    if shape.count("x") != 1:
        raise JaxslotsError(f"the shape of GPUs is hosts x GPUs a host, such as 1x8, not {shape}")
    if not any(importlib.util.find_spec(f"jax_cuda{version}_plugin") for version in (12, 13)):
        raise JaxslotsError('--topology needs the GPU compiler, though no GPU: pip install "jax[cuda12]"')
    os.environ.setdefault("JAX_SKIP_CUDA_CONSTRAINTS_CHECK", "1")  # The plugin would look for a driver.
    hosts, each = shape.split("x")
    return topologies.get_topology_desc(
        gpu.name, "cuda", target_config=gpu.target_config(), topology=f"{hosts}x1x{each}"
    ).devices


def estimate(task: Task, chip: Chip | Gpu, devices: Sequence[jax.Device]) -> tuple[dict[str, Any], str]:
    """The report, and the optimised HLO."""
    trainer = Trainer(task, devices)
    shapes, started = trainer.input_shapes(), time.perf_counter()
    try:
        compiled = trainer.step.lower(*shapes).compile()
    except RuntimeError as error:
        if "RESOURCE_EXHAUSTED" not in str(error):
            raise
        raise JaxslotsError(
            f"the step does not fit a chip ({first_line(error)}); try --config.microbatches=N, "
            "--config.remat=True or --config.parameter_shards=N"
        ) from error
    compile_seconds = time.perf_counter() - started

    text, memory = compiled.as_text() or "", compiled.memory_analysis()
    assert memory is not None
    collectives, flops = hlo.collectives(text), step_flops(task, devices)
    exchange = interconnect.seconds(collectives, chip, interconnect.shape_of(chip, devices))
    scaled = interconnect.scaled_seconds(collectives, chip, devices, task.config.parameter_shards)
    kept = memory.argument_size_in_bytes + memory.output_size_in_bytes - memory.alias_size_in_bytes
    report = {
        "source": "the compiler's estimates; nothing was run",
        "devices": len(devices),
        "hosts": len({device.process_index for device in devices}),
        "batch_size": task.config.batch_size,
        "compile_seconds": compile_seconds,
        "hbm_bytes_per_device": kept + memory.temp_size_in_bytes + memory.generated_code_size_in_bytes,
        "hbm_capacity_bytes": chip.hbm_bytes,
        "flops_per_step": flops,
        **hlo.summarise(text),
        "estimated_collective_seconds": exchange,
        **{f"estimated_collective_seconds_on_{count}": seconds for count, seconds in scaled.items()},
    }
    if isinstance(chip, Gpu):
        launched, by_loop = hlo.kernels(text)
        return {**report, **launched, "busiest_loops": _largest(by_loop, launched["kernel_launches"])}, text
    cost: Any = compiled.cost_analysis()
    # The compiler's own "optimal_seconds" is no use: each custom call adds -1 to it.
    cycles, without_cycles = hlo.cycles(text)
    seconds = cycles.total() / chip.hertz
    return report | {
        "flops_per_device": cost["flops"],
        "bytes_accessed_per_device": cost["bytes accessed"],
        "estimated_seconds_per_step": seconds,
        "estimated_examples_per_second": task.config.batch_size / seconds,
        "estimated_share_of_peak": flops / len(devices) / seconds / chip.bfloat16_flops,
        "estimated_scaling_efficiency": seconds / (seconds + exchange),
        **{
            f"estimated_scaling_efficiency_on_{count}": seconds / (seconds + its)
            for count, its in scaled.items()
        },
        "operations_without_cycles": without_cycles,
        "slowest_operations": _largest(cycles, cycles.total()),
    }, text


def _largest(counts: collections.Counter[str], total: int) -> str:
    return "; ".join(
        f"{name.removeprefix('jit(_step)/')} {count / total:.0%}" for name, count in counts.most_common(3)
    )
