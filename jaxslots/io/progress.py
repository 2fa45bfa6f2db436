"""Progress through a long recording, on standard error."""

import contextvars
import dataclasses
import sys
import time
from collections.abc import Callable, Iterable, Iterator, Sized
from concurrent.futures import CancelledError
from typing import TypeVar

import tqdm

Item = TypeVar("Item")

_BAR_AFTER_SECONDS, _SECONDS_BETWEEN_LINES = 2, 15
_FORMAT = "{desc}: {percentage:3.0f}%|{bar}| {elapsed}<{remaining}"


@dataclasses.dataclass
class Background:
    """Work in a thread of its own, which Ctrl-C cannot reach. Another thread shows or cancels it through its bars."""

    visible: bool = False  # Until it is set, the bars show nothing.
    cancelled: bool = False  # Once it is set, a bar raises at its next item.

    def run(self, work: Callable[[], Item]) -> Item:
        """Returns `work()`, whose bars obey this object."""
        token = _background.set(self)
        try:
            return work()
        finally:
            _background.reset(token)

    def until_cancelled(self, items: Iterable[Item]) -> Iterator[Item]:
        """Passes the items on, and raises CancelledError once the work is cancelled."""
        for item in items:
            if self.cancelled:
                raise CancelledError
            yield item


_background: contextvars.ContextVar[Background | None] = contextvars.ContextVar("background", default=None)


def bar(iterable: Iterable[Item], description: str, total: int | None = None) -> Iterator[Item]:
    """Passes the items on. Short work shows nothing. A terminal or a notebook gets a bar, and a log a few lines.

    `total` is the number of items, for an iterable with no length.
    """
    total = len(iterable) if isinstance(iterable, Sized) else total
    hidden = 0
    if (background := _background.get()) is not None:
        iterable = background.until_cancelled(iterable)
        for item in iterable:
            yield item
            hidden += 1
            if background.visible:
                break
    layout = _FORMAT if total else "{desc}: {elapsed}"
    if sys.stderr is None:
        yield from iterable
    elif sys.stderr.isatty() or "ipykernel" in sys.modules:
        yield from tqdm.tqdm(
            iterable,
            description,
            total,
            leave=False,
            initial=hidden,
            delay=_BAR_AFTER_SECONDS,
            bar_format=layout,
        )
    else:
        start = shown = time.monotonic()
        for done, item in enumerate(iterable, hidden + 1):
            yield item
            if (now := time.monotonic()) - shown >= _SECONDS_BETWEEN_LINES:
                shown = now
                line = tqdm.tqdm.format_meter(
                    done,
                    total,
                    now - start,
                    initial=hidden,
                    prefix=description,
                    ascii=True,
                    bar_format=layout,
                )
                print(line, file=sys.stderr, flush=True)
