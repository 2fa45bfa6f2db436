"""Progress through long recordings, on standard error."""

import contextvars
import itertools
import math
import sys
from collections.abc import Callable, Generator, Iterable, Iterator, Sized
from concurrent.futures import CancelledError, ThreadPoolExecutor
from typing import TypeVar

import tqdm

Item = TypeVar("Item")
Result = TypeVar("Result")

_BAR_AFTER_SECONDS, _SECONDS_BETWEEN_LINES = 2, 15
_FORMAT = "{desc}: {percentage:3.0f}%|{bar}| {elapsed}<{remaining}"

# Tells how many results come before that of this thread's work. It is negative once the work is cancelled.
_results_ahead = contextvars.ContextVar[Callable[[], float]]("results_ahead", default=lambda: 0)


def map_in_threads(
    work: Callable[[Item], Result], items: Iterable[Item], threads: int
) -> Generator[Result, None, None]:
    """The results in order. Only the work that is awaited shows its bars.

    Ctrl-C cannot reach a thread, so once this is closed, each bar raises CancelledError at its next item.
    """
    pool, awaited = ThreadPoolExecutor(threads, "recording"), 0.0

    def run(number: int, item: Item) -> Result:
        _results_ahead.set(lambda: number - awaited)
        return work(item)

    try:
        for result in pool.map(run, itertools.count(), items) if threads > 1 else map(work, items):
            yield result
            awaited += 1
    finally:
        awaited = math.inf
        pool.shutdown(cancel_futures=True)


def bar(iterable: Iterable[Item], description: str, total: int | None = None) -> Iterator[Item]:
    """Passes the items on. Short work shows nothing. A terminal or a notebook gets a bar, and a log a few lines.

    `total` is the number of items, for an iterable with no length.
    """
    total, ahead = len(iterable) if isinstance(iterable, Sized) else total, _results_ahead.get()
    is_live = sys.stderr is not None and (sys.stderr.isatty() or "ipykernel" in sys.modules)
    with tqdm.tqdm(
        desc=description,
        total=total,
        leave=False,
        file=sys.stderr if is_live else _Lines(),
        delay=_BAR_AFTER_SECONDS if is_live else _SECONDS_BETWEEN_LINES,
        mininterval=0.1 if is_live else _SECONDS_BETWEEN_LINES,
        position=0,
        bar_format=_FORMAT if total else "{desc}: {elapsed}",
    ) as meter:
        for done, item in enumerate(iterable, 1):
            if ahead() < 0:
                raise CancelledError
            yield item
            if not ahead():
                meter.update(done - meter.n)


class _Lines:
    """Takes each drawing of a bar as a line of its own."""

    def write(self, text: str) -> None:
        if text.strip() and sys.stderr is not None:
            print(text.strip(), file=sys.stderr, flush=True)
