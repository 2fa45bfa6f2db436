"""Asks a model what it can do. A job is a method, and the job's options are that method's keyword arguments."""

import contextlib
import functools
import inspect
from argparse import Namespace
from collections.abc import Callable
from typing import IO, Any

from jaxslots import api
from jaxslots.errors import JaxslotsError
from jaxslots.io.source import Source
from jaxslots.music.stem_groups import parse_stems

_JOBS = {
    "transcribe": "transcribe: it is not a model of instruments",
    "stems": "separate: it is not a model of instruments or of voices",
    "recognize": "recognise instruments",
    "analyze": "find beats, chords, key or tags",
    "decompose": "take a chord apart into notes",
}
_HINTS = {"speakers": "; for talk, add --model speech", "preset": "; for songs, leave out --model"}


def takes(model: Any, method: str, option: str) -> bool:
    """Whether a model has a method with this keyword."""
    return hasattr(model, method) and option in inspect.signature(getattr(model, method)).parameters


def bind(model: Any, name: str, method: str, **options: Any) -> functools.partial[Any]:
    """A model's method, with the options that are not None. Raises now if the model cannot work with them."""
    if not hasattr(model, method):
        raise JaxslotsError(f"{name} cannot {_JOBS[method]}")
    given = {option: value for option, value in options.items() if value is not None}
    for option in given:
        if not takes(model, method, option):
            raise JaxslotsError(f"{name} takes no --{option}{_HINTS.get(option, '')}")
    bound, empty = functools.partial(getattr(model, method), **given), _EmptyFile(b"")
    # A method checks its options before it opens the recording.
    try:
        bound(empty)
    except Exception:
        if not empty.was_opened:
            raise
    return bound


def bind_with_instruments(
    model: Any, name: str, method: str, args: Namespace, **options: Any
) -> Callable[[Source], Any]:
    """As `bind`, for the `--instruments` that are given, or that the `--recognizer` finds in each recording."""
    if args.instruments is not None and not parse_stems(args.instruments):
        raise JaxslotsError("--instruments names none; write it like --instruments bass,drums")
    if args.recognizer is None:
        return bind(model, name, method, instruments=args.instruments, tuning=args.tuning, **options)
    if hasattr(model, method) and not takes(model, method, "instruments"):
        raise JaxslotsError(f"{name} takes no --recognizer")
    bound = bind(model, name, method, instruments=[], tuning=args.tuning, **options)
    recognize = bind(api.load(args.recognizer), args.recognizer, "recognize", tuning=args.tuning)
    return lambda source: bound(source, instruments=list(recognize(source)))


class _EmptyFile(Source):
    was_opened = False

    def open(self) -> contextlib.AbstractContextManager[IO[bytes]]:  # type: ignore[override]
        self.was_opened = True
        return super().open()
