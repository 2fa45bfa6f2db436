"""The rows about training: our steps, the twins' steps, and a run that is killed."""

import collections
import itertools
import subprocess
import sys
import tempfile
import time
from argparse import Namespace
from collections.abc import Iterator, Mapping
from pathlib import Path
from typing import Any

import jax
import numpy as np

from benchmarks.gpu_check.turns import Report, median_seconds, take_turn
from jaxslots import api, models
from jaxslots.cli import runtime
from jaxslots.data import pipeline
from jaxslots.errors import JaxslotsError
from jaxslots.training import bench, hlo, input_cost
from jaxslots.training import mesh as meshes
from jaxslots.training.task import Task

_TRACED_STEPS = 3


def make_task(config: str, overrides: Mapping[str, Any]) -> Task:
    """As `jaxslots bench all` makes it for one device: on generated data."""
    return input_cost.with_generated_fallback(models.make_task(api.get_config(config, overrides)))


def step(config: str, overrides: dict[str, Any], seconds: float, whole: bool) -> Iterator[Report]:
    """The row of `jaxslots bench all`, and the step's kernels; or unless `whole`, only the step's time."""
    runtime.start(Namespace(), compilation_cache=False)
    compiled = bench.CompiledStep(make_task(config, overrides))
    batch = meshes.put_batch(compiled.trainer.mesh, _first_batch(compiled.trainer.task))
    text = compiled.program.as_text() or ""
    launched, by_loop = hlo.kernels(text)
    yield {"kernel_launches": launched["kernel_launches"], "launches_in_loops": by_loop.total()}
    sources = {operation.name: operation.source for operation in hlo.operations(text) if not operation.fused}
    take_turn()
    if not whole:
        times = compiled.times(itertools.repeat(batch), seconds)
        yield {"seconds_per_step": float(np.median(times)), "flops_per_step": compiled.flops}
        return
    report = bench.measure(compiled, one_batch=True, seconds=seconds)
    del report["compile_seconds"]  # It counts the other rows' turns.
    yield report
    yield _trace(compiled, batch, sources)


def _first_batch(task: Task) -> pipeline.Batch:
    size = task.config.batch_size
    return pipeline.training_batch_maker(task.examples("train"), batch_size=size, rows=range(size), seed=0)(0)


def _trace(compiled: bench.CompiledStep, batch: Any, sources: dict[str, str]) -> Report:
    """The kernels that the profiler sees in one step, and the ten operations whose kernels take longest."""
    options = jax.profiler.ProfileOptions()
    options.python_tracer_level = 0
    with tempfile.TemporaryDirectory() as folder:
        with jax.profiler.trace(folder, profiler_options=options):
            for _ in range(_TRACED_STEPS):
                jax.block_until_ready(compiled(batch))
        profile = jax.profiler.ProfileData.from_file(str(next(Path(folder).rglob("*.xplane.pb"))))
    return summarise_kernels(profile, sources, _TRACED_STEPS, jax.default_backend() == "gpu")


def summarise_kernels(profile: Any, sources: dict[str, str], steps: int, on_gpu: bool) -> Report:
    """A GPU's kernels are the events of its streams. A CPU's are those that name an operation."""
    lines = [line for plane in profile.planes for line in plane.lines]
    durations = collections.defaultdict(list)
    for line in lines:
        if on_gpu and not line.name.startswith("Stream #"):
            continue
        for event in line.events:
            if (operation := dict(event.stats).get("hlo_op", "")) or on_gpu:
                durations[event.name, operation].append(event.duration_ns / 1e9 / steps)
    if not durations:
        raise JaxslotsError("the profiler saw no kernels; on a GPU it needs CUPTI")
    dearest = sorted(durations.items(), key=lambda item: -sum(item[1]))[:10]
    return {
        "traced_launches": sum(map(len, durations.values())) // steps,
        "kernel_seconds": sum(map(sum, durations.values())),
        "dearest_kernels": [
            {
                "kernel": name,
                "source": sources.get(operation, ""),
                "launches": len(its) // steps,
                "seconds": sum(its),
            }
            for (name, operation), its in dearest
        ],
    }


def twin(
    config: str, overrides: dict[str, Any], seconds: float, device: str, backend: str
) -> Iterator[Report]:
    """A PyTorch twin's step, compiled with that `backend` of `torch.compile`, or with none."""
    import torch

    from benchmarks import twins

    torch.backends.cudnn.benchmark = True
    torch.set_float32_matmul_precision("high")
    old = device == "cuda" and not torch.cuda.is_bf16_supported(including_emulation=False)
    dtype = torch.float16 if old else torch.bfloat16
    task = make_task(config, overrides)
    task.prepare()
    rival = twins.make_rival(task, _first_batch(task), device, torch.channels_last)
    yield {"torch": torch.__version__, "dtype": str(dtype), "batch_size": task.config.batch_size}
    if backend:
        rival.network.compile(backend=backend)
    train = twins.make_step(task, rival, dtype)
    if backend:
        for _ in range(2):
            train().item()
        torch.cuda.empty_cache()
    take_turn()
    yield {"seconds_per_step": median_seconds(train, torch.Tensor.item, seconds)}


def resume(config: str, steps: int) -> Iterator[Report]:
    """Trains once without a break, and once with a SIGKILL after the first checkpoint. Each process compiles anew."""
    from jaxslots.cli.main import main
    from jaxslots.training import checkpoints
    from jaxslots.training.workdir import Workdir

    settings = {"steps": steps, "checkpoint_every": steps // 8, "eval_every": 0, "data.workers": 0}
    settings |= {"data.name": make_task(config, {}).config.data.name}
    with tempfile.TemporaryDirectory() as folder:
        whole, broken = (Workdir(Path(folder, name)) for name in ("whole", "broken"))

        def command(workdir: Workdir) -> list[str]:
            flags = (f"--config.{key}={value}" for key, value in settings.items())
            return ["train", config, "--workdir", str(workdir.path), *flags]

        first, second = (
            subprocess.Popen([sys.executable, "-m", "jaxslots", *command(workdir)])
            for workdir in (whole, broken)
        )
        while second.poll() is None and not checkpoints.latest_step(broken.checkpoints):
            time.sleep(0.02)
        second.kill()
        second.wait()
        killed_after = checkpoints.latest_step(broken.checkpoints)
        if killed_after in (None, steps):
            raise JaxslotsError(f"the run ended by itself, with the checkpoint {killed_after}")
        yield {"steps": steps, "resumed_from": killed_after}
        if main(command(broken)) or first.wait():
            raise JaxslotsError("a run failed")
        weights = [checkpoints.read_variables(workdir.checkpoints) for workdir in (whole, broken)]
    difference = np.max(jax.tree.leaves(jax.tree.map(lambda a, b: np.abs(a - b).max(initial=0), *weights)))
    yield {"largest_difference": float(difference), "same": bool(difference == 0)}
