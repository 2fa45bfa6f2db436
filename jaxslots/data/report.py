"""Tells the user what a data set paired, what it left out and why, and what looks wrong.

A notice is printed on standard error at once, unless it is being collected. A build collects its notices and stores
them, so that they are shown again whenever the data set is opened.
"""

import contextlib
import contextvars
import sys
from collections.abc import Iterable, Iterator
from typing import NamedTuple

import tqdm

from jaxslots.errors import JaxslotsError

PAIRED, SKIPPED, WARNING = "Paired", "Skipped", "Warning:"

_MOST_REPEATED = 10  # Of each kind, unless the report is asked for in full.


class Notice(NamedTuple):
    """One line of the report. Its kind is PAIRED, SKIPPED or WARNING."""

    kind: str
    text: str


_collecting: contextvars.ContextVar[list[Notice] | None] = contextvars.ContextVar("notices", default=None)
_in_full = contextvars.ContextVar("in_full", default=False)
_shown: set[Notice] = set()  # Every split finds the same stray files.


def paired(text: str) -> None:
    """Says which files make up a song. Only `in_full` shows it."""
    _add(Notice(PAIRED, text))


def skip(reason: object) -> None:
    """Says that a file is left out. `reason`, a text or an error, starts with the file's name."""
    _add(Notice(SKIPPED, str(reason)))


def warn(text: str) -> None:
    """Says that something is used, and looks wrong."""
    _add(Notice(WARNING, text))


def _add(notice: Notice) -> None:
    if (collection := _collecting.get()) is None:
        show([notice])
    else:
        collection.append(notice)


@contextlib.contextmanager
def skipping() -> Iterator[None]:
    """A JaxslotsError ends the block, and is reported as the reason to leave a file out."""
    try:
        yield
    except JaxslotsError as error:
        skip(error)


@contextlib.contextmanager
def collected(show_after: bool = False) -> Iterator[list[Notice]]:
    """Gives a list that receives this thread's notices, in place of standard error.

    With `show_after` they are shown as well when the block ends, even by an error.
    """
    notices: list[Notice] = []
    token = _collecting.set(notices)
    try:
        yield notices
    finally:
        _collecting.reset(token)
        if show_after:
            show(notices)


@contextlib.contextmanager
def in_full() -> Iterator[None]:
    """Within it every notice is shown once, pairs included."""
    _shown.clear()
    token = _in_full.set(True)
    try:
        yield
    finally:
        _in_full.reset(token)


def show(notices: Iterable[Notice], briefly: bool = False) -> None:
    """Prints those that this process has not shown yet; with `briefly`, only the first few of each kind."""
    new = [notice for notice in dict.fromkeys(notices) if notice not in _shown]
    _shown.update(new)
    for kind in (PAIRED, SKIPPED, WARNING)[not _in_full.get() :]:
        texts = [notice.text for notice in new if notice.kind == kind]
        if briefly and not _in_full.get() and len(texts) > _MOST_REPEATED:
            texts[_MOST_REPEATED:] = [f"{len(texts) - _MOST_REPEATED} more, which `jaxslots data` lists"]
        for text in texts:
            tqdm.tqdm.write(f"{kind} {text}".encode(errors="replace").decode(), file=sys.stderr)
