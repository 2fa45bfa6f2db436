"""Compiles each config's evaluation and each shipped model's jobs for GPUs, with XLA's default options and no GPU.

    make gpu-compile [CONFIGS='chord jointist:fast'] [MODELS='band piano']
    python -m benchmarks.gpu_compile --models vocals --gpus t4

Name no config and no model for all of them. A config with no size is `paper`, or `large` where there is no paper. A
job first runs on the CPU, on a minute of 44.1 kHz stereo. Each program that it used is traced again, in the layers'
GPU forms and at a GPU's batch size, and counts as often as it would run with full batches. `memory_bytes` is what the
largest needs, without cuDNN's workspace. This prints a line of JSON for each, and goes on past a failure.
"""

import argparse
import collections
import functools
import json
import math
import os
import subprocess
import sys
import time
from collections.abc import Callable, Iterator
from typing import Any
from unittest import mock

import jax
import numpy as np
from jax.sharding import Mesh

import jaxslots
from jaxslots import models, pretrained
from jaxslots.cli import bench_model
from jaxslots.devices import platform
from jaxslots.errors import JaxslotsError, first_line
from jaxslots.inference import batcher, programs
from jaxslots.training import config_files, estimates, hlo, pod
from jaxslots.training import mesh as meshes
from jaxslots.training.evaluator import MeshEvaluator
from jaxslots.training.precision import suited_dtype
from jaxslots.training.step import Trainer

Counts = dict[str, int]
Compiler = Callable[[Mesh], Counts]

_BATCH = batcher._ACCELERATOR_BATCH_SIZE


def _evaluation(config: str, mesh: Mesh) -> Counts:
    """What validation runs, at the config's own batch and in the dtype that the device would get."""
    devices = list(mesh.devices.flat)
    task = models.make_task(jaxslots.get_config(config, {"dtype": suited_dtype(devices[0])}))
    state, batch, constants, _ = Trainer(task, devices).input_shapes()
    size = task.config.batch_size // task.config.microbatches
    batch = {name: its.update(shape=(size, *its.shape[1:])) for name, its in batch.items()}
    score = MeshEvaluator(task, mesh, {}, {}, in_training=True)._compile(task.score)
    return _count(score.lower(state["variables"], batch, constants, np.int32(0)))  # type: ignore[attr-defined]


class _Jobs:
    """Compiles the programs of one model's jobs, which share some."""

    def __init__(self, example: str) -> None:
        self._example = example
        self._sources: dict[programs.Executable, tuple[programs.Program, tuple, dict]] = {}
        self._batched: set[programs.Program] = set()
        self._meter, self._program = functools.cache(self._run), functools.cache(self._compile)

    def count(self, job: Callable[..., Any], mesh: Mesh) -> Counts:
        meter, total, memory = self._meter(job), collections.Counter[str](), 0
        if not meter.calls:
            raise JaxslotsError("the job ran no program")
        for executable, calls in meter.calls.items():
            runs = math.ceil(calls / _BATCH) if self._sources[executable][0] in self._batched else calls
            counts = self._program(executable, mesh)
            total.update({"programs": 1, "calls": runs} | {key: runs * its for key, its in counts.items()})
            memory = max(memory, counts["memory_bytes"])
        moved = {"bytes_to_device": meter.to_device, "bytes_to_host": meter.to_host}
        return {**total, "memory_bytes": memory, **moved}

    def _run(self, job: Callable[..., Any]) -> programs.Meter:
        """Running a GPU's own programs here would take ten times as long."""
        trace, submit = programs.Program.trace, batcher.Batcher.submit

        def noted_trace(program: programs.Program, *arguments: Any, **static: Any) -> programs.Executable:
            executable = trace(program, *arguments, **static)
            self._sources[executable] = program, jax.tree.map(jax.typeof, arguments), static
            return executable

        def noted_submit(its: batcher.Batcher, *example: Any) -> Any:
            self._batched.add(its._program)
            return submit(its, *example)

        sound = bench_model.repeated(self._example)
        with (
            mock.patch.object(programs.Program, "trace", noted_trace),
            mock.patch.object(batcher.Batcher, "submit", noted_submit),
            programs.metered() as meter,
        ):
            job(sound)
        return meter

    def _compile(self, executable: programs.Executable, mesh: Mesh) -> Counts:
        program, arguments, static = self._sources[executable]
        if program in self._batched:
            arguments = arguments[0], arguments[1] * _BATCH
        whole = meshes.replicated(mesh)
        shapes = jax.tree.map(
            lambda its: jax.ShapeDtypeStruct(its.shape, its.dtype, sharding=whole, weak_type=its.weak_type),
            arguments,
        )
        with platform.override_target("gpu"):
            return _count(jax.jit(functools.partial(program._function, **static)).lower(*shapes))


def _count(lowered: jax.stages.Lowered) -> Counts:
    compiled = lowered.compile()
    launched, memory = hlo.kernels(compiled.as_text() or "")[0], compiled.memory_analysis()
    assert memory is not None
    return {
        **launched,
        "memory_bytes": memory.argument_size_in_bytes
        + memory.output_size_in_bytes
        + memory.temp_size_in_bytes,
    }


def _rows(configs: list[str], names: list[str]) -> Iterator[tuple[str, Compiler]]:
    for name in configs:
        config = name if ":" in name else estimates.full_size(name)
        yield f"{config} evaluation", functools.partial(_evaluation, config)
    for name in names:
        model = jaxslots.load(name)
        jobs = _Jobs(bench_model.EXAMPLES.get(model.config.task, "song"))
        for job, run in bench_model.jobs(model).items():
            yield f"{name}.{job}", functools.partial(jobs.count, run)


def _apart(configs: list[str], names: list[str], gpus: list[str]) -> int:
    """Gives each a process of its own, since some faults of the compiler end it."""
    failed = False
    for arguments in [*([config] for config in configs), *(["--models", name] for name in names)]:
        command = [sys.executable, "-m", "benchmarks.gpu_compile", *arguments, "--gpus", *gpus]
        if (status := subprocess.run(command, check=False).returncode) < 0:
            print(json.dumps({"name": arguments[-1], "error": f"ended by signal {-status}"}), flush=True)
        failed |= bool(status)
    return int(failed)


def main(argv: list[str] | None = None) -> int:
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parser.add_argument("configs", nargs="*")
    parser.add_argument("--models", nargs="*", default=[])
    parser.add_argument("--gpus", nargs="+", default=["h100", "t4"])
    args = parser.parse_args(argv)
    if not args.configs and not args.models:
        args.configs, args.models = list(config_files.shipped()), list(pretrained.shipped())
    if len(args.configs) + len(args.models) > 1:
        return _apart(args.configs, args.models, args.gpus)
    jax.config.update("jax_platforms", "cpu")
    os.environ[batcher.BATCH_SIZE_VARIABLE] = "1"
    failed = False
    try:
        gpus = {gpu: meshes.make_mesh(1, pod.describe(f"{gpu}:1x1")[1]) for gpu in args.gpus}
        for name, compile_for in _rows(args.configs, args.models):
            for gpu, mesh in gpus.items():
                started = time.process_time()
                try:
                    result: dict[str, Any] = compile_for(mesh)
                except Exception as error:  # Whatever the compiler raises is a result.
                    failed, result = True, {"error": first_line(error)}
                spent = round(time.process_time() - started, 1)
                print(json.dumps({"name": name, "gpu": gpu, **result, "core_seconds": spent}), flush=True)
    except JaxslotsError as error:
        parser.exit(1, f"{error}\n")
    return int(failed)


if __name__ == "__main__":
    raise SystemExit(main())
