"""What the commands that take many recordings share."""

import collections
import contextlib
import functools
import itertools
import os
import stat
import sys
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import Future, ThreadPoolExecutor
from pathlib import Path
from typing import TypeVar

from jaxslots import progress
from jaxslots.audio import io
from jaxslots.cli.report import show_error
from jaxslots.data import sources
from jaxslots.errors import JaxslotsError, describe, first_line
from jaxslots.models import batcher

Result = TypeVar("Result")

_LONGEST_NAME_BYTES = 230  # File systems allow 255, and a result adds a number and an extension.
_MOST_QUEUED = 1000  # Recordings. So many may be finished while an earlier, longer one is still at work.


def check_output(output: Path) -> None:
    if output.exists() and not output.is_dir():
        raise JaxslotsError(f"{output} is a file; --output takes a folder")


def recordings(arguments: Sequence[str], output: Path) -> list[Path]:
    """Each file, and the audio and video at any depth in each folder, less the stems that were written to `output`.

    A folder that has none stays in the list, for `for_each` to report.
    """

    def inside(folder: Path) -> list[Path]:
        return [
            path
            for path in sources.find(folder, io.SUFFIXES)
            if not (path.parent != folder and path.parents[1].resolve() == results and io.is_ours(path))
        ]

    results = output.resolve()
    if "" in arguments:  # As from an unset variable. To `Path` it is the current folder.
        raise JaxslotsError("the name of a recording is empty")
    return [
        path
        for name in arguments
        for path in (os.path.isdir(name) and inside(Path(name))) or [Path(name)]  # noqa: PTH112
    ]


def names(inputs: Sequence[Path], is_free: Callable[[str], bool]) -> list[str]:
    """After the inputs, and numbered where two share a name or where a result would replace what it must not."""
    chosen: dict[str, str] = {}
    untried: dict[str, Iterator[str]] = {}  # By stem. A corpus may have thousands of files called mix.flac.
    for path in inputs:
        stem = path.stem if path.stem.strip(". ") else "audio"
        while len(os.fsencode(stem)) > _LONGEST_NAME_BYTES:
            stem = stem[:-1]
        numbered = untried.setdefault(stem, _numbered(stem))
        name = next(name for name in numbered if name.casefold() not in chosen and is_free(name))
        chosen[name.casefold()] = name
    return list(chosen.values())


def _numbered(stem: str) -> Iterator[str]:
    return itertools.chain([stem], (f"{stem}-{number}" for number in itertools.count(2)))


def is_pipe(path: Path) -> bool:
    """False also for a path that cannot be looked at, which is reported when it is read."""
    try:
        return stat.S_ISFIFO(path.stat().st_mode)
    except OSError:
        return False


def for_each(
    inputs: Sequence[Path], outputs: Sequence[str], work: Callable[[Path, str], str], at_once: int = 1
) -> int:
    """Prints what `work` says of each recording, in order. One that fails is named, and the rest go on.

    Works on `at_once` recordings at a time. Returns the exit status.
    """

    def attempt(path: Path, name: str) -> str | JaxslotsError:
        try:
            if path.is_dir():
                raise JaxslotsError("this folder has no audio or video files")
            return work(path, name)
        except Exception as error:
            cause = _cause(error)
            return JaxslotsError(cause if cause.startswith(f"{path}: ") else f"{path}: {cause}")

    attempts = (functools.partial(attempt, *job) for job in zip(inputs, outputs, strict=True))
    status, encoding = 0, sys.stdout.encoding or "utf-8"
    with _outcomes(attempts, at_once) as outcomes:
        for outcome in outcomes:
            if isinstance(outcome, JaxslotsError):
                show_error(outcome)
                status = 1
            else:
                print(outcome.encode(encoding, "replace").decode(encoding), flush=True)
    return status


def _cause(error: Exception) -> str:
    if isinstance(error, JaxslotsError | OSError):
        return describe(error)
    if isinstance(error, MemoryError):
        return "out of memory"
    if "RESOURCE_EXHAUSTED" in str(error):
        return f"out of memory on the device; on an accelerator, try {batcher.BATCH_SIZE_VARIABLE}=1"
    return f"unexpected {type(error).__name__}: {first_line(error)}"


@contextlib.contextmanager
def _outcomes(calls: Iterator[Callable[[], Result]], threads: int) -> Iterator[Iterator[Result]]:
    """What the calls return, in order. The one that is awaited shows its progress. Leaving the block stops the rest."""
    if threads <= 1:
        yield (call() for call in calls)
        return
    pool = ThreadPoolExecutor(threads, "recording")
    unfinished: collections.deque[progress.Background] = collections.deque()

    def submit(call: Callable[[], Result]) -> Future[Result]:
        unfinished.append(background := progress.Background())
        return pool.submit(background.run, call)

    def wait(future: Future[Result]) -> Result:
        unfinished[0].visible = True
        result = future.result()
        unfinished.popleft()
        return result

    try:
        yield map(wait, batcher.prefetch(map(submit, calls), _MOST_QUEUED))
    finally:
        for background in unfinished:
            background.cancelled = True
        pool.shutdown(cancel_futures=True)
