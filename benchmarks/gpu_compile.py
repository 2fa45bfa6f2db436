"""Compiles each config's evaluation and each shipped model's jobs for GPUs, with XLA's default options and no GPU.

    make gpu-compile [CONFIGS='chord jointist:fast'] [MODELS='band piano']
    python -m benchmarks.gpu_compile --models vocals --gpus t4

Name no config and no model for all of them. A config with no size is `paper`, or `large` where there is no paper. A
job first runs on the CPU, on an example recording, in the layers' GPU forms and at a GPU's batch size. Then each
program that it used is compiled, and counts once. This prints a line of JSON for each, and goes on past a failure.
"""

import argparse
import functools
import json
import os
import time
from collections.abc import Callable, Iterator
from typing import Any

import jax
import numpy as np
from jax.extend.core import jaxpr_as_fun
from jax.sharding import Mesh

import jaxslots
from jaxslots import models, pretrained
from jaxslots.devices import platform
from jaxslots.errors import JaxslotsError, first_line
from jaxslots.inference import batcher, programs
from jaxslots.training import config_files, estimates, kernels, pod
from jaxslots.training import mesh as meshes
from jaxslots.training.evaluator import MeshEvaluator
from jaxslots.training.precision import suited_dtype
from jaxslots.training.step import Trainer

Lowerer = Callable[[Mesh], list[jax.stages.Lowered]]

_JOBS = ("transcribe", "separate", "analyze", "decompose")
_EXAMPLES = {"chords": "chord", "speech": "voices"}  # The others hear "song".


def _evaluation(config: str, mesh: Mesh) -> list[jax.stages.Lowered]:
    """What validation runs, at the config's own batch and in the dtype that the device would get."""
    devices = list(mesh.devices.flat)
    task = models.make_task(jaxslots.get_config(config, {"dtype": suited_dtype(devices[0])}))
    state, batch, constants, _ = Trainer(task, devices).input_shapes()
    size = task.config.batch_size // task.config.microbatches
    batch = {name: its.update(shape=(size, *its.shape[1:])) for name, its in batch.items()}
    score = MeshEvaluator(task, mesh, {}, {}, in_training=True)._compile(task.score)
    return [score.lower(state["variables"], batch, constants, np.int32(0))]  # type: ignore[attr-defined]


def _job(method: Callable[..., Any], example: str) -> Lowerer:
    @functools.cache
    def traces() -> list[jax.stages.Traced]:
        with platform.override_target("gpu"), programs.metered() as meter:
            method(jaxslots.example(example))
        if not meter.calls:
            raise JaxslotsError("the job ran no program")
        return [executable.traced for executable in meter.calls]

    return lambda mesh: [_lower(traced, mesh) for traced in traces()]


def _lower(traced: jax.stages.Traced, mesh: Mesh) -> jax.stages.Lowered:
    shapes = [
        jax.ShapeDtypeStruct(its.shape, its.dtype, sharding=meshes.replicated(mesh), weak_type=its.weak_type)
        for its in traced.jaxpr.in_avals
    ]
    return jax.jit(jaxpr_as_fun(traced.jaxpr)).lower(*shapes)


def _rows(configs: list[str], names: list[str]) -> Iterator[tuple[str, Lowerer]]:
    for name in configs:
        config = name if ":" in name else estimates.full_size(name)
        yield f"{config} evaluation", functools.partial(_evaluation, config)
    for name in names:
        model = jaxslots.load(name)
        for job in filter(functools.partial(hasattr, model), _JOBS):
            yield f"{name}.{job}", _job(getattr(model, job), _EXAMPLES.get(name, "song"))


def _compile(lowered: list[jax.stages.Lowered]) -> dict[str, Any]:
    started = time.process_time()
    counts = [kernels.count(program.compile().as_text() or "") for program in lowered]
    return {
        "programs": len(counts),
        "kernel_launches": sum(count.launches for count in counts),
        "kernel_launches_in_loops": sum(count.launches_in_loops.total() for count in counts),
        "compile_core_seconds": round(time.process_time() - started, 1),
    }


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
    jax.config.update("jax_platforms", "cpu")
    os.environ.setdefault(batcher.BATCH_SIZE_VARIABLE, str(batcher._ACCELERATOR_BATCH_SIZE))
    failed = False
    try:
        gpus = {gpu: meshes.make_mesh(1, pod.describe(f"{gpu}:1x1")[1]) for gpu in args.gpus}
        for name, lower in _rows(args.configs, args.models):
            for gpu, mesh in gpus.items():
                try:
                    result = _compile(lower(mesh))
                except Exception as error:  # Whatever the compiler raises is a result.
                    failed, result = True, {"error": first_line(error)}
                print(json.dumps({"name": name, "gpu": gpu, **result}), flush=True)
    except JaxslotsError as error:
        parser.exit(1, f"{error}\n")
    return int(failed)


if __name__ == "__main__":
    raise SystemExit(main())
