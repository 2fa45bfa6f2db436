"""Runs a command over many recordings: several at once in this process, and shared with other processes."""

import threading
from argparse import Namespace
from collections.abc import Callable, Sequence
from io import BytesIO
from pathlib import Path
from typing import Any, NamedTuple

import jax

from jaxslots.cli import batch, inputs, shards
from jaxslots.cli.inputs import Input
from jaxslots.cli.report import tell
from jaxslots.cli.results import Destination, Outputs, Results
from jaxslots.devices.cores import usable_cores
from jaxslots.errors import JaxslotsError
from jaxslots.inference import batcher
from jaxslots.io.source import Source
from jaxslots.training import hosts

_MOST_AT_ONCE = 32  # Recordings. Each has its own buffers, and their Python code shares one core.
_drawing = threading.Lock()  # Matplotlib is not safe in threads.


class Result(NamedTuple):
    """What a command made of one recording."""

    summary: str
    write: Callable[[Path], None]  # Given a base path, writes the files named by it plus their endings.


def run(
    args: Namespace, destination: Destination, outputs: Outputs, compute: Callable[[Source], Result]
) -> int:
    """Computes and writes the result of each of this process's recordings, and returns the exit status."""
    recordings = inputs.find(args.audio, destination.folder, args.start, args.duration)
    # Names and shards come from the whole list, so they are the same in every process and in every attempt.
    results = Results(destination, outputs, recordings, args.overwrite)
    is_corpus = "shard" in args
    shard = _shard(args, recordings) if is_corpus else shards.WHOLE
    jobs = recordings[shard.number :: shard.total]
    if shard != shards.WHOLE:
        tell(f"shard {shard.number}/{shard.total} has {len(jobs)} of the {len(recordings)} recordings")
    if args.skip_existing:
        missing = [job for job in jobs if job.is_pipe or not _exists(results, job)]
        tell(f"skipping {len(jobs) - len(missing)} of {len(jobs)} recordings, whose results exist")
        jobs = missing

    def work(path: Path, recording: Input) -> str | None:
        if recording.is_folder:
            raise JaxslotsError("this folder has no audio or video files")
        # A pipe is read only in its turn.
        if args.skip_existing and recording.is_pipe and results.exists(recording):
            tell(f"skipping {path}, whose result exists")
            return None
        stamp = recording.stamp()
        recording.identity()  # Of the file as it is now, should it change while it is read.
        result = compute(recording.source)
        base = results.add(recording, stamp, result.write)
        return f"{base}{'' if outputs.stems else outputs.expected[0]}: {result.summary}"

    def work_on_all() -> int:
        if jobs:
            results.check_writable()
        return batch.for_each([job.path for job in jobs], jobs, work, _at_once(jobs) if is_corpus else 1)

    # A process of a cluster that ended before the others would stop them.
    return hosts.on_every_host(work_on_all)


def png(result: Any, **options: Any) -> bytes:
    """A result's figure. The options are those of `savefig`."""
    with _drawing:
        result.figure().savefig(picture := BytesIO(), format="png", **options)
    return picture.getvalue()


def _exists(results: Results, recording: Input) -> bool:
    try:
        return results.exists(recording)
    except OSError:  # It is reported when it is read.
        return False


def _shard(args: Namespace, recordings: Sequence[Input]) -> shards.Shard:
    # A task of an array that is handed one file by name has been given its share already.
    one_file = len(args.audio) == len(recordings) == 1 and not Path(args.audio[0]).is_dir()
    of_job = args.shard or (None if one_file else shards.slurm_array()) or shards.WHOLE
    return of_job.split(shards.Shard(jax.process_index(), jax.process_count()))


def _at_once(jobs: Sequence[Input]) -> int:
    """Enough recordings to fill every batch with one window from each, while one more is decoded or written."""
    wanted = min(batcher.chunks_in_flight() + 1, 2 * usable_cores(), _MOST_AT_ONCE, len(jobs))
    # One program may be feeding the pipes in turn.
    return 1 if any(job.is_pipe for job in jobs) else wanted
