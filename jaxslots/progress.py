"""Progress through a long recording, on standard error."""

import sys
import time
from collections.abc import Iterable, Iterator, Sized
from typing import TypeVar

import tqdm

Item = TypeVar("Item")

_BAR_AFTER_SECONDS, _SECONDS_BETWEEN_LINES = 2, 15
_FORMAT = "{desc}: {percentage:3.0f}%|{bar}| {elapsed}<{remaining}"


def bar(iterable: Iterable[Item], description: str, total: int | None = None) -> Iterator[Item]:
    """Passes the items on. Short work shows nothing. A terminal or a notebook gets a bar, and a log a few lines.

    `total` is the number of items, for an iterable with no length.
    """
    total = len(iterable) if isinstance(iterable, Sized) else total
    layout = _FORMAT if total else "{desc}: {elapsed}"
    if sys.stderr is None:
        yield from iterable
    elif sys.stderr.isatty() or "ipykernel" in sys.modules:
        yield from tqdm.tqdm(
            iterable, description, total, leave=False, delay=_BAR_AFTER_SECONDS, bar_format=layout
        )
    else:
        start = shown = time.monotonic()
        for done, item in enumerate(iterable, 1):
            yield item
            if (now := time.monotonic()) - shown >= _SECONDS_BETWEEN_LINES:
                shown = now
                line = tqdm.tqdm.format_meter(
                    done, total, now - start, prefix=description, ascii=True, bar_format=layout
                )
                print(line, file=sys.stderr, flush=True)
