"""Runs a command over many recordings: several at once in this process, and shared with other processes."""

import contextlib
import os
import sys
import threading
from argparse import Namespace
from collections.abc import Callable, Sequence
from io import BytesIO
from pathlib import Path
from typing import Any

import jax

from jaxslots.cli import destination, inputs
from jaxslots.cli.inputs import Input
from jaxslots.cli.report import show_error, tell
from jaxslots.cli.results import Results
from jaxslots.devices.cores import usable_cores
from jaxslots.errors import JaxslotsError, cause, is_out_of_memory
from jaxslots.inference import batcher
from jaxslots.io import progress
from jaxslots.io.source import Source
from jaxslots.training import hosts

# Given a base path, it writes the files that are named by it plus their endings, and returns a line about them.
Write = Callable[[Path], str]

DRAWING = threading.Lock()  # Matplotlib is not safe in threads.

_MOST_AT_ONCE = 32  # Recordings. Each has its own buffers, and their Python code shares one core.


def run(
    args: Namespace,
    output: destination.Destination,
    endings: Sequence[str],
    compute: Callable[[Source], Write],
    keeps_earlier: bool = False,
) -> int:
    """Computes and writes the result of each of this process's recordings, and returns the exit status.

    `endings` are patterns for the files of a whole result, such as ".mid" or "/*.wav". The first is the main one.
    """
    recordings = inputs.find(args.audio, output.folder, args.start, args.duration)
    if output.stem:
        if (count := len(recordings)) > 1:
            raise JaxslotsError(
                f"{args.output} names one file, and there are {count} recordings; name a folder"
            )
        recordings[0].stem = output.stem
    # Names and shards come from the whole list, so they are the same in every process and in every attempt.
    results = Results(output, recordings, args.overwrite, keeps_earlier)
    jobs = _share(args, recordings) if "shard" in args else recordings
    if args.skip_existing:
        missing = [job for job in jobs if job.is_pipe or not results.exists(job, endings)]
        tell(f"skipping {len(jobs) - len(missing)} of {len(jobs)} recordings, whose results exist")
        jobs = missing

    def work(recording: Input) -> str | Exception | None:
        """The line to print. A recording that fails is named, and the rest go on."""
        try:
            if recording.is_folder:
                raise JaxslotsError("this folder has no audio or video files")
            # A pipe is read only in its turn.
            if args.skip_existing and recording.is_pipe and results.exists(recording, endings):
                tell(f"skipping {recording.path}, whose result exists")
                return None
            stamp = recording.stamp()
            recording.identity()  # Of the file as it is now, should it change while it is read.
            base, summary = results.add(recording, stamp, compute(recording.source), endings[0])
        except Exception as error:
            hint = f"; on an accelerator, try {batcher.BATCH_SIZE_VARIABLE}=1" * is_out_of_memory(error)
            return JaxslotsError(
                f"{recording.path}: {cause(error).removeprefix(f'{recording.path}: ')}{hint}"
            )
        return f"{base}{'' if endings[0].startswith('/') else endings[0]}: {summary}"

    def work_on_all() -> int:
        if jobs:
            destination.check_writable(output.folder)
        status, encoding = 0, sys.stdout.encoding or "utf-8"
        with contextlib.closing(progress.map_in_threads(work, jobs, _at_once(jobs))) as outcomes:
            for outcome in filter(None, outcomes):
                if isinstance(outcome, str):
                    print(outcome.encode(encoding, "replace").decode(encoding), flush=True)
                else:
                    show_error(outcome)
                    status = 1
        return status

    # A process of a cluster that ended before the others would stop them.
    return hosts.on_every_host(work_on_all)


def png(result: Any, **options: Any) -> bytes:
    """A result's figure. The options are those of `savefig`."""
    with DRAWING:
        result.figure().savefig(picture := BytesIO(), format="png", **options)
    return picture.getvalue()


def _share(args: Namespace, recordings: list[Input]) -> list[Input]:
    """This process's recordings, when several run the same command."""
    # A task of an array that is handed one file by name has been given its share already.
    one_file = len(args.audio) == len(recordings) == 1 and not Path(args.audio[0]).is_dir()
    in_array = "SLURM_ARRAY_TASK_ID" in os.environ and not one_file
    number, total = args.shard or (_place_in_array() if in_array else (0, 1))
    number, total = number + total * jax.process_index(), total * jax.process_count()
    if total > 1:
        tell(
            f"shard {number}/{total} has {len(recordings[number::total])} of the {len(recordings)} recordings"
        )
    return recordings[number::total]


def _place_in_array() -> tuple[int, int]:
    """This task's number in its Slurm array, from 0, and the number of tasks."""
    with contextlib.suppress(ValueError):
        task, first, last, step, count = (
            int(os.environ.get(f"SLURM_ARRAY_TASK_{name}") or 0)
            for name in ("ID", "MIN", "MAX", "STEP", "COUNT")
        )
        tasks = range(first, last + 1 if last else first + count * (step or 1), step or 1)
        if count in (0, len(tasks)):
            return tasks.index(task), len(tasks)
    raise JaxslotsError(
        "cannot tell this task's share: the Slurm array is not one range, such as 0-7; give --shard I/N"
    )


def _at_once(jobs: Sequence[Input]) -> int:
    """Enough recordings to fill every batch with one chunk from each, while others are decoded or written."""
    wanted = min(batcher.chunks_in_flight() + 1, 2 * usable_cores() + 1, _MOST_AT_ONCE, len(jobs))
    # One program may be feeding the pipes in turn.
    return 1 if any(job.is_pipe for job in jobs) else max(wanted, 1)
