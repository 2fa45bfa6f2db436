"""Works through many recordings in threads, and prints their outcomes in order."""

import collections
import contextlib
import functools
import itertools
import sys
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import Future, ThreadPoolExecutor
from pathlib import Path
from typing import TypeVar

from jaxslots.cli.report import show_error
from jaxslots.errors import JaxslotsError, describe, first_line
from jaxslots.inference import batcher
from jaxslots.io import progress

Job = TypeVar("Job")
Result = TypeVar("Result")

_MOST_QUEUED = 1000  # Recordings. So many may be finished while an earlier, longer one is still at work.


def for_each(
    paths: Sequence[Path], jobs: Sequence[Job], work: Callable[[Path, Job], str | None], at_once: int = 1
) -> int:
    """Prints the line that `work(path, job)` returns for each recording. One that fails is named, and the rest go on.

    Works on `at_once` recordings at a time. Returns the exit status.
    """

    def attempt(path: Path, job: Job) -> str | JaxslotsError | None:
        try:
            return work(path, job)
        except Exception as error:
            cause = _cause(error)
            return JaxslotsError(cause if cause.startswith(f"{path}: ") else f"{path}: {cause}")

    attempts = (functools.partial(attempt, path, job) for path, job in zip(paths, jobs, strict=True))
    status, encoding = 0, sys.stdout.encoding or "utf-8"
    with _outcomes(attempts, at_once) as outcomes:
        for outcome in outcomes:
            if isinstance(outcome, JaxslotsError):
                show_error(outcome)
                status = 1
            elif outcome is not None:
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
    unfinished: collections.deque[tuple[progress.Background, Future[Result]]] = collections.deque()

    def in_order() -> Iterator[Result]:
        while True:
            for call in itertools.islice(calls, _MOST_QUEUED - len(unfinished)):
                unfinished.append((background := progress.Background(), pool.submit(background.run, call)))
            if not unfinished:
                return
            background, future = unfinished[0]
            background.visible = True
            yield future.result()
            unfinished.popleft()

    try:
        yield in_order()
    finally:
        for background, _ in unfinished:
            background.cancelled = True
        pool.shutdown(cancel_futures=True)
