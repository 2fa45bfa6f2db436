"""Errors that a user can act on. The command line prints them as one line."""

import contextlib
import difflib
import errno
import functools
import numbers
import os
import sys
import traceback
from collections.abc import Iterable, Iterator

_WRONG_CONTENT = ValueError, LookupError, TypeError, AttributeError, ArithmeticError, RecursionError


class JaxslotsError(Exception):
    """Bad input or a failed run. The message names the cause."""


class Stopped(JaxslotsError):
    """A run saved its state and ended early because of a signal."""

    def __init__(self, message: str, signal_number: int) -> None:
        super().__init__(message)
        self.signal_number = signal_number


def unknown(kind: str, given: object, valid: Iterable[str]) -> JaxslotsError:
    """The error for a mistyped name, with the nearest valid one."""
    names = sorted(valid)
    message = f"unknown {kind} {given!r}"
    if nearest := difflib.get_close_matches(str(given), names, n=1, cutoff=0.0):
        message += f"; did you mean {nearest[0]!r}?"
    if 1 < len(names) <= 10:
        message += f" (choices: {', '.join(names)})"
    return JaxslotsError(message)


def check_choice(kind: str, given: object, valid: Iterable[str]) -> None:
    """Raises the error of `unknown` unless `given` is among `valid`."""
    names = list(valid)
    if given not in names:
        raise unknown(kind, given, names)


def check_hint(what: str, given: object, limits: tuple[int, int], unit: str, whole: bool = False) -> None:
    """Raises JaxslotsError unless `given` is None, or a number within `limits`."""
    is_number = isinstance(given, numbers.Integral if whole else numbers.Real)
    if given is not None and not (is_number and limits[0] <= given <= limits[1]):  # type: ignore[operator]
        raise JaxslotsError(f"the {what} must be from {limits[0]} to {limits[1]} {unit}, not {given!r}")


def warn(message: str) -> None:
    """Prints a warning on standard error."""
    print(f"Warning: {message}\n", end="", file=sys.stderr)


@functools.cache
def warn_once(message: str) -> None:
    """As `warn`, unless this process has given the same warning before."""
    warn(message)


def first_line(error: BaseException) -> str:
    """A library's error, cut to fit in one of ours."""
    return (str(error).strip().splitlines() or [type(error).__name__])[0]


@contextlib.contextmanager
def parsing(complaint: str, advice: str = "", also: tuple[type[Exception], ...] = ()) -> Iterator[None]:
    """Within it, the errors that a file's wrong content causes, and `also` these, become one for the user."""
    try:
        yield
    except _WRONG_CONTENT + also as error:
        raise JaxslotsError(f"{complaint} ({first_line(error)}){advice and f'; {advice}'}") from error


def raised_in(error: BaseException | None, package: str) -> bool:
    """Whether an error, or its cause, passed through a package's code."""
    if error is None:
        return False
    modules = (frame.f_globals.get("__name__", "") for frame, _ in traceback.walk_tb(error.__traceback__))
    return any(name.partition(".")[0] == package for name in modules) or raised_in(error.__cause__, package)


def is_out_of_memory(error: BaseException) -> bool:
    """Whether the host or a device had no room."""
    return isinstance(error, MemoryError) or "RESOURCE_EXHAUSTED" in str(error)


def write_failure(error: BaseException) -> str:
    """Why a library could not write. Those built on C++ bury a full disk deep in their text."""
    text = f"{error} {error.__cause__} {error.__context__}"
    causes = map(os.strerror, (errno.ENOSPC, errno.EDQUOT, errno.EFBIG, errno.EACCES))
    return next((cause for cause in causes if cause in text), first_line(error))


def describe(error: Exception) -> str:
    """One line for the user."""
    if isinstance(error, OSError) and error.strerror:
        return f"{error.filename}: {error.strerror}" if error.filename else error.strerror
    return " ".join(str(error).splitlines())


def cause(error: Exception) -> str:
    """As `describe`, for any error of one job among many."""
    if is_out_of_memory(error):
        return "out of memory"
    is_expected = isinstance(error, JaxslotsError | OSError)
    return describe(error) if is_expected else f"unexpected {type(error).__name__}: {first_line(error)}"
