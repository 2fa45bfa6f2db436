"""Reads beats, and their places in the bar, from a table."""

import collections
import re

import numpy as np
from jaxtyping import Float, Int

from jaxslots.data import report
from jaxslots.data.label_tables import Column, Table
from jaxslots.music.annotations import Beat

Positions = Int[np.ndarray, " rows"]  # As `Beat.position`.

_LONGEST_BAR = 16
_USUAL_SECONDS = (0.1, 5.0)  # Between beats: from 600 to 12 a minute.
_MOSTLY = 0.75
_BAR_AND_BEAT = re.compile(r"(-?\d+) ?[.,:|/] ?(\d{1,2})(?:[.,:|]\d+)*")
_NUMBERED = re.compile(r"(?:[^\W\d]+[ _.]*)?(\d{1,6})(?:[.,]0+)?")  # 3, 3.0 or "beat 3".
_DOWNBEAT = {"downbeat", "down", "db", "d", "bar", "measure", "true", "yes", "y", "wahr", "vrai", "verdadero"}


def read(table: Table, called_beats: bool) -> tuple[Beat, ...]:
    """The beats, in order. Columns go by the header, or else by their content.

    `called_beats` says that the file's name does. Raises JaxslotsError for what cannot be told to be beats.
    """
    time = time_column(table)
    times = table.times(time, "a time")
    _check_are_times(table, time)
    others = [
        column
        for column in table.columns
        if column is not time and column.role in ("", "label", "beat", "bar", "downbeat")
    ]
    if not called_beats and not table.named("beat"):
        _check_is_not_spans(table, times, others)
    others = [column for column in others if not _is_times(column) or _bar_and_beat(column) is not None]
    positions = _positions(table, [column for column in others if not _is_index(column)])
    beats = dict(zip(times.tolist(), positions.tolist(), strict=True))
    usual = np.median(np.diff(sorted(beats))) if len(beats) > 3 else 1
    if not _USUAL_SECONDS[0] <= usual <= _USUAL_SECONDS[1]:
        raise table.error(
            f"its times are {usual:.3g} apart, which cannot be beats in seconds; "
            "a header such as `time (ms)` names another unit"
        )
    return tuple(Beat(*beat) for beat in sorted(beats.items()))


def time_column(table: Table) -> Column:
    """The one that the header names, or else the first that rises and is neither an index nor bars and beats."""
    named = [column for column in table.columns if column.role == "start"]
    numeric = named or [column for column in table.columns if column.is_numeric]
    if not numeric:
        raise table.error("it has no column of times")

    def doubts(column: Column) -> tuple[bool, ...]:
        is_whole = all(map(str.isdecimal, column.cells))  # Samples or row numbers, beside seconds.
        return column.counts_rows, _bar_and_beat(column) is not None, is_whole

    return min(filter(_rises, numeric), key=doubts, default=numeric[0])


def counts_beats(column: Column) -> bool:
    """Whether a column goes through the beats of each bar, one to a row."""
    return _bar_and_beat(column) is not None or _counted(column) is not None


def _rises(column: Column) -> bool:
    """Whether nearly all of its numbers differ and are in order, first to last or last to first."""
    steps = np.diff(column.values[np.isfinite(column.values)])
    in_order = max((steps > 0).sum(), (steps < 0).sum())
    return in_order >= 0.9 * len(steps) and len(set(column.cells)) > 0.9 * len(steps)


def _is_index(column: Column) -> bool:
    return column.role != "beat" and len(column.cells) > 2 and column.counts_rows and column.values[0] == 0


def _is_times(column: Column) -> bool:
    return column.is_numeric and _rises(column) and bool((column.values % 1 > 0).any())


def _check_are_times(table: Table, time: Column) -> None:
    if len(time.cells) > 3 and len(set(time.cells)) <= _MOSTLY * len(time.cells):
        raise table.error(
            f"it has no column of rising times in seconds, only {', '.join(time.cells[:5])}, ...; "
            "with decimal commas, separate the cells by semicolons or tabs"
        )
    places = _bar_and_beat(time)
    if places is not None and places.max() > 2 and (places == 1).sum() > 1:
        raise table.error("it has bars and beats, and no times; add a column of seconds")


def _check_is_not_spans(table: Table, times: Float[np.ndarray, " rows"], others: list[Column]) -> None:
    ends = [column for column in others if _is_times(column) and _bar_and_beat(column) is None]
    for column in filter(None, (table.named("end"), *ends)):
        if len(times) > 1 and np.mean(column.values > times + 0.05) > _MOSTLY:
            raise table.error(
                "it has starts and ends, and no chords or keys; if they are beats, name it like song.beats.txt"
            )


def _positions(table: Table, columns: list[Column]) -> Positions:
    """From the column that tells most. Of two columns of flags, as POP909 has, the last marks the downbeats."""
    beats = [column for column in columns if column.role not in ("bar", "downbeat")]
    beats.sort(key=lambda column: column.role != "beat")
    bars = [column for column in columns if column.role != "downbeat"]
    flags = sorted(columns, key=lambda column: column.role == "downbeat")[::-1]
    for reader, candidates in (
        (_bar_and_beat, bars),
        (_counted, beats),
        (_flagged, flags),
        (_from_bar_numbers, bars),
        (_as_written, beats),
    ):
        for column in candidates:
            if (positions := reader(column)) is not None:
                return positions
    for column in columns:
        if len(set(column.cells)) > 1 and not _is_running_count(column):
            sample = ", ".join(cell[:20] for cell in column.cells[:4])
            report.warn(
                f"{table.path}: its beats have no downbeats, since {sample}, ... are not places in a bar"
            )
    return np.zeros(len(table.lines), int)


def _whole_numbers(column: Column) -> Positions:
    """-1 where a cell has none."""
    found = map(_NUMBERED.fullmatch, column.cells)
    numbered = np.array([int(its[1]) if its else -1 for its in found])
    is_whole = (column.values % 1 == 0) & (column.values >= 0)  # NumPy saves 1 as 1.000e+00.
    return np.where(is_whole, column.values, numbered).astype(int)


def _is_running_count(column: Column) -> bool:
    return bool((np.diff(_whole_numbers(column)) == 1).all())


def _bar_and_beat(column: Column) -> Positions | None:
    """From 3.1, 3.2, as Sonic Visualiser numbers them, or 3:1, 3|1 or 3.1.00."""
    found = [_BAR_AND_BEAT.fullmatch(cell) for cell in column.cells]
    pairs = np.array([(float(pair[1]), int(pair[2])) if pair else (0, 0) for pair in found])
    if not pairs[:, 1].any():
        return None
    if not (pairs[:, 1] % 10).any():  # A spreadsheet shows 3.1 as 3.10.
        pairs[:, 1] //= 10
    bars, beats = np.diff(pairs, axis=0).T
    follows = ((bars == 0) & (beats == 1)) | ((bars == 1) & (pairs[1:, 1] == 1))
    return pairs[:, 1].astype(int) if len(follows) and follows.mean() > _MOSTLY else None


def _counted(column: Column) -> Positions | None:
    """From 1, 2, 3, 1, 2, 3, or the same counted from 0."""
    numbers = _whole_numbers(column)
    steps = np.diff(numbers)
    restarts = numbers[1:][(steps < 0) & (numbers[1:] >= 0)]
    if not len(steps) or numbers.max() < 2 or np.median(numbers) > _LONGEST_BAR:
        return None
    if not len(restarts) and numbers.max() > _LONGEST_BAR / 2:
        return None
    first = 0 if np.mean(restarts == 0 if len(restarts) else numbers[0] == 0) > 0.5 else 1
    if np.mean((steps == 1) | ((steps < 0) & (numbers[1:] == first))) <= _MOSTLY:
        return None
    return np.where(numbers < 0, 0, numbers + 1 - first).clip(0, 99)


def _flagged(column: Column) -> Positions | None:
    """From 1 and 0, from words such as "downbeat", or from labels that only the downbeats have."""
    cells = [cell.casefold() for cell in column.cells]
    numbers = _whole_numbers(column)
    if numbers.max() == 1 and numbers.min() == 0:
        marked = numbers == 1
    elif len(set(cells)) == 2 and len(_DOWNBEAT & set(cells)) == 1:
        marked = np.array([cell in _DOWNBEAT for cell in cells])
    else:
        marked = np.array([bool(cell) for cell in cells])
        gaps = collections.Counter(np.diff(np.flatnonzero(marked)).tolist())
        usual, count = max(gaps.items(), key=lambda gap: gap[1], default=(0, 0))
        if not 2 <= usual <= _LONGEST_BAR or count <= _MOSTLY * gaps.total():
            return None
    return np.where(marked, 1, 2)


def _from_bar_numbers(column: Column) -> Positions | None:
    """From 1, 1, 1, 2, 2, 2. A first bar that is shorter than the next is an upbeat."""
    numbers = _whole_numbers(column)
    if numbers.min() < 0 or set(np.diff(numbers).tolist()) != {0, 1}:
        return None
    lengths = np.unique(numbers, return_counts=True)[1]
    if not 2 <= np.median(lengths) <= _LONGEST_BAR:
        return None
    positions = np.concatenate([np.arange(length) + 1 for length in lengths])
    positions[: lengths[0]] += max(lengths[1] - lengths[0], 0)
    return positions.clip(0, 99)


def _as_written(column: Column) -> Positions | None:
    """Small whole numbers in a table too short to show a pattern, or under a header that calls them beats."""
    numbers = _whole_numbers(column)
    is_short = len(numbers) <= _LONGEST_BAR / 2
    is_named = column.role == "beat" and len(set(column.cells)) > 1 and not _is_running_count(column)
    return numbers.clip(0) if (is_short or is_named) and 1 <= numbers.max() <= _LONGEST_BAR else None
