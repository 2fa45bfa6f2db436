"""Measures what an example costs the host, and from it how many cores an accelerator would need."""

import itertools
import time
from collections.abc import Mapping
from typing import Any

from jaxslots.data import catalogue, pipeline
from jaxslots.errors import JaxslotsError, describe
from jaxslots.training.config import override
from jaxslots.training.task import Task

_SECONDS, _FEWEST_BATCHES, _LARGEST_BATCH = 1.0, 3, 16
_GENERATED = (
    (("midi_scores", "toy_scores"), "toy_scores"),
    (catalogue.SONG_DATASETS, "toy_songs"),
    (catalogue.SINGING_DATASETS, "toy_singers"),
    (catalogue.STEM_DATASETS, "toy_stems"),
    (catalogue.SPEECH_DATASETS, "toy_speakers"),
    (catalogue.PIANO_DATASETS, "toy_piano"),
    (catalogue.ANNOTATED_DATASETS, "toy_tunes"),
)


def with_generated_fallback(task: Task) -> Task:
    """With no `data.path`, the same task on its family's generated data set, whose examples have the same shapes."""
    data = task.config.data
    generated = [name for family, name in _GENERATED if data.name in family]
    if data.path or data.file or not generated:
        return task
    return type(task)(override(task.config, {"data.name": generated[0]}))


def examples_per_core_second(task: Task) -> float:
    """By processor time, so that neither waiting for a disk nor other programs count."""
    task.prepare()
    if not len(examples := task.examples("train")):
        raise JaxslotsError("the train split has no examples")
    size = min(task.config.batch_size, _LARGEST_BATCH)
    make = pipeline.training_batch_maker(examples, batch_size=size, rows=range(size), seed=task.config.seed)
    make(0)  # Opens the files.
    started, deadline = time.process_time(), time.perf_counter() + _SECONDS
    for count in itertools.count(1):
        make(count)
        if count >= _FEWEST_BATCHES and time.perf_counter() > deadline:
            break
    return count * size / (time.process_time() - started)


def host_cores(task: Task, estimates: Mapping[str, Any]) -> dict[str, Any]:
    """What to add to the report of `pod.estimate`. Data that cannot be read does not cost the compilation."""
    try:
        timed = with_generated_fallback(task)
        rate = examples_per_core_second(timed)
    except (JaxslotsError, OSError) as error:
        return {"input_data": f"not timed: {describe(error)}"}
    name, wanted = timed.config.data.name or "the task's own", task.config.data.name
    report = {
        "input_data": name if name == wanted or not wanted else f"{name}, generated, in place of {wanted}",
        "input_examples_per_core_second": rate,
    }
    if consumed := estimates.get("estimated_examples_per_second"):
        report["estimated_host_cores"] = consumed / estimates["hosts"] / rate
    return report
