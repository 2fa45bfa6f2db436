"""`jaxslots bench MODEL`: how fast each of a model's jobs runs, and what it costs the host."""

import functools
import inspect
import json
import time
import timeit
from argparse import Namespace
from collections.abc import Callable
from typing import Any

import numpy as np
import soundfile
import soxr
from jaxtyping import Float

import jaxslots
from jaxslots.cli import markdown
from jaxslots.cli.report import tell
from jaxslots.errors import JaxslotsError, describe
from jaxslots.inference import programs
from jaxslots.inference.model import Model
from jaxslots.io import audio as audio_io

EXAMPLES = {"audioslots": "voices", "musicslots": "chord"}  # By task. The others hear "song".
_JOBS = ("separate", "transcribe", "recognize", "analyze", "decompose")
_RATE = 44_100


def jobs(model: Model) -> dict[str, Callable[..., Any]]:
    """What a model can do with a recording. One that has presets separates into the usual four stems."""
    found = {job: getattr(model, job) for job in _JOBS if hasattr(model, job)}
    if "separate" in found and "preset" in inspect.signature(found["separate"]).parameters:
        found["separate"] = functools.partial(found["separate"], preset="four")
    return found


def repeated(example: str, seconds: float = 60) -> tuple[Float[np.ndarray, "samples 2"], int]:
    """A packaged example, again and again, with the right channel quieter and later than the left."""
    once = soxr.resample(*soundfile.read(jaxslots.example(example), dtype="float32"), _RATE)
    left = np.resize(once, round(seconds * _RATE))
    return np.stack([left, 0.7 * np.roll(left, 9)], 1), _RATE


def run(args: Namespace) -> None:
    given, model = args.recording and audio_io.read(args.recording), jaxslots.load(args.config)
    sound = (given.samples, given.rate) if given else repeated(EXAMPLES.get(model.config.task, "song"))
    reports = {}
    for name, job in jobs(model).items():
        try:
            reports[name] = measure(job, *sound)
        except JaxslotsError as error:  # Such as a Jointist that was trained without this job's module.
            tell(f"{name} is not timed: {describe(error)}")
    if not reports:
        raise JaxslotsError(f"{args.config} has no job that could be timed on a recording")
    rows = [[key, *(report[key] for report in reports.values())] for key in next(iter(reports.values()))]
    print(json.dumps(reports) if args.json else markdown.table(["", *reports], rows))


def measure(job: Callable, samples: Float[np.ndarray, "samples channels"], rate: int) -> dict[str, Any]:
    """Runs the job three times: to compile it, for its speed, and under the meter, which makes the host wait."""
    _, seconds = timeit.repeat(lambda: job((samples, rate)), number=1, repeat=2)
    with programs.metered() as meter:
        job((samples, rate))
    resampling = timeit.timeit(lambda: soxr.resample(samples, rate, 16_000), "", time.process_time, 5) / 5
    return {
        "platform": programs.devices()[0].device_kind,
        "seconds": seconds,
        "times_real_time": len(samples) / rate / seconds,
        "host_seconds": meter.host_seconds,
        "program_seconds": meter.program_seconds,
        "host_share": meter.host_seconds / (meter.host_seconds + meter.program_seconds),
        "host_over_soxr": meter.host_seconds / resampling if resampling else None,
        "bytes_to_device": meter.to_device,
        "bytes_to_host": meter.to_host,
        "program_calls": meter.calls.total(),
    }
