"""Runs a command over many recordings: several at once in this process, and shared with other processes."""

import threading
from argparse import Namespace
from collections.abc import Callable, Sequence
from io import BytesIO
from pathlib import Path
from typing import Any

import jax

from jaxslots.cli import batch, destination, inputs, shards
from jaxslots.cli.inputs import Input
from jaxslots.cli.report import tell
from jaxslots.cli.results import Results
from jaxslots.devices.cores import usable_cores
from jaxslots.errors import JaxslotsError
from jaxslots.inference import batcher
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
        if len(recordings) > 1:
            count = len(recordings)
            raise JaxslotsError(
                f"{args.output} names one file, and there are {count} recordings; name a folder"
            )
        recordings[0].stem = output.stem
    # Names and shards come from the whole list, so they are the same in every process and in every attempt.
    results = Results(output, recordings, args.overwrite, keeps_earlier)
    shard = _shard(args, recordings) if "shard" in args else shards.WHOLE
    jobs = recordings[shard.number :: shard.total]
    if shard != shards.WHOLE:
        tell(f"shard {shard.number}/{shard.total} has {len(jobs)} of the {len(recordings)} recordings")
    if args.skip_existing:
        missing = [job for job in jobs if job.is_pipe or not _exists(results, job, endings)]
        tell(f"skipping {len(jobs) - len(missing)} of {len(jobs)} recordings, whose results exist")
        jobs = missing

    def work(path: Path, recording: Input) -> str | None:
        if recording.is_folder:
            raise JaxslotsError("this folder has no audio or video files")
        # A pipe is read only in its turn.
        if args.skip_existing and recording.is_pipe and results.exists(recording, endings):
            tell(f"skipping {path}, whose result exists")
            return None
        stamp = recording.stamp()
        recording.identity()  # Of the file as it is now, should it change while it is read.
        base, summary = results.add(recording, stamp, compute(recording.source))
        return f"{base}{'' if endings[0].startswith('/') else endings[0]}: {summary}"

    def work_on_all() -> int:
        if jobs:
            destination.check_writable(output.folder)
        return batch.for_each([job.path for job in jobs], jobs, work, _at_once(jobs))

    # A process of a cluster that ended before the others would stop them.
    return hosts.on_every_host(work_on_all)


def png(result: Any, **options: Any) -> bytes:
    """A result's figure. The options are those of `savefig`."""
    with DRAWING:
        result.figure().savefig(picture := BytesIO(), format="png", **options)
    return picture.getvalue()


def _exists(results: Results, recording: Input, endings: Sequence[str]) -> bool:
    try:
        return results.exists(recording, endings)
    except OSError:  # It is reported when it is read.
        return False


def _shard(args: Namespace, recordings: Sequence[Input]) -> shards.Shard:
    # A task of an array that is handed one file by name has been given its share already.
    one_file = len(args.audio) == len(recordings) == 1 and not Path(args.audio[0]).is_dir()
    of_job = args.shard or (None if one_file else shards.slurm_array()) or shards.WHOLE
    return of_job.split(shards.Shard(jax.process_index(), jax.process_count()))


def _at_once(jobs: Sequence[Input]) -> int:
    """Enough recordings to fill every batch with one chunk from each, while others are decoded or written."""
    wanted = min(batcher.chunks_in_flight() + 1, 2 * usable_cores() + 1, _MOST_AT_ONCE, len(jobs))
    # One program may be feeding the pipes in turn.
    return 1 if any(job.is_pipe for job in jobs) else wanted
