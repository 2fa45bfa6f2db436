"""Runs a command over many recordings: several at once in this process, and shared with other processes."""

import sys
import threading
from argparse import Namespace
from collections.abc import Callable, Sequence
from io import BytesIO
from pathlib import Path
from typing import Any

import jax

from jaxslots.cli import batch, shards
from jaxslots.cores import usable_cores
from jaxslots.models import batcher
from jaxslots.training import hosts

_MOST_AT_ONCE = 32  # Recordings. Each has its own buffers, and their Python code shares one core.
_drawing = threading.Lock()  # Matplotlib is not safe in threads.


def run(
    args: Namespace,
    inputs: Sequence[Path],
    is_free: Callable[[str], bool],
    is_done: Callable[[str], bool],
    work: Callable[[Path, str], str],
) -> int:
    """Does `work(recording, name)` for this process's recordings, and returns the exit status.

    `is_free` says whether a result may be written under a name, and `is_done` whether all of one is there.
    """
    shard = _shard(args, inputs)
    # Names and shards come from the whole list, so they are the same in every process and in every attempt.
    jobs = list(zip(inputs, batch.names(inputs, is_free), strict=True))[shard.number :: shard.total]
    if shard != shards.WHOLE:
        _tell(f"shard {shard.number}/{shard.total} has {len(jobs)} of the {len(inputs)} recordings")
    if args.skip_existing:
        missing = [(path, name) for path, name in jobs if not is_done(name)]
        _tell(f"skipping {len(jobs) - len(missing)} of {len(jobs)} recordings, whose results exist")
        jobs = missing
    paths, names = [path for path, _ in jobs], [name for _, name in jobs]
    # A process of a cluster that ended before the others would stop them.
    return hosts.together(lambda: batch.for_each(paths, names, work, _at_once(paths)))


def png(result: Any, **options: Any) -> bytes:
    """A result's figure. The options are those of `savefig`."""
    with _drawing:
        result.figure().savefig(picture := BytesIO(), format="png", **options)
    return picture.getvalue()


def _shard(args: Namespace, inputs: Sequence[Path]) -> shards.Shard:
    # A task of an array that is handed one file by name has been given its share already.
    one_file = len(args.audio) == 1 and list(inputs) == [Path(args.audio[0])]
    of_job = args.shard or (None if one_file else shards.slurm_array()) or shards.WHOLE
    return of_job.split(shards.Shard(jax.process_index(), jax.process_count()))


def _at_once(paths: Sequence[Path]) -> int:
    """Enough recordings to fill every batch with one window from each, while one more is decoded or written."""
    wanted = min(batcher.chunks_in_flight() + 1, 2 * usable_cores(), _MOST_AT_ONCE, len(paths))
    # One program may be feeding the pipes in turn.
    return 1 if any(map(batch.is_pipe, paths)) else wanted


def _tell(message: str) -> None:
    print(f"jaxslots: {message}", file=sys.stderr)
