"""Reads beats, and their places in the bar, from a table."""

import re

import numpy as np
from jaxtyping import Int

from jaxslots.data import report
from jaxslots.io.label_tables import Column, Table
from jaxslots.music.annotations import Beat

Positions = Int[np.ndarray, " rows"]  # As `Beat.position`.

_LONGEST_BAR = 16
_USUAL_SECONDS = (0.1, 8.0)  # Between beats, or between the downbeats of a file of their own.
_MOSTLY = 0.75
_BAR_AND_BEAT = re.compile(r"(-?\d+) ?[.,:|/] ?(\d{1,2})(?:[.,:|]\d+)*")
_NUMBERED = re.compile(r"(?:[^\W\d]+[ _.]*)?(\d{1,6})")  # 3 or "beat 3".


def read(table: Table, called_beats: bool) -> tuple[Beat, ...]:
    """The beats, in order. `called_beats` says that the file's name does.

    Raises JaxslotsError for what cannot be told to be beats.
    """
    time = time_column(table)
    times, sample = table.times(time, "a time"), ", ".join(time.cells[:5])
    if len(times) > 3 and len(set(time.cells)) <= _MOSTLY * len(times):
        raise table.error(
            f"it has no column of rising times in seconds, only {sample}, ...; "
            "with decimal commas, separate the cells by semicolons or tabs"
        )
    if (places := _bar_and_beat(time)) is not None and places.max() > 2 and (places == 1).sum() > 1:
        raise table.error("it has bars and beats, and no times; add a column of seconds")
    others = [column for column in table.columns if column is not time and column.role in ("", "end")]
    ends = [column for column in others if _is_times(column)]
    if not called_beats and any(np.mean(column.values > times + 0.05) > _MOSTLY for column in ends):
        raise table.error(
            "it has starts and ends, and no chords or keys; if they are beats, name it like song.beats.txt"
        )
    positions = _positions(table, [column for column in others if column not in ends])
    beats = dict(zip(times.tolist(), positions.tolist(), strict=True))
    usual = np.median(np.diff(sorted(beats))) if len(beats) > 3 else 1
    if not _USUAL_SECONDS[0] <= usual <= _USUAL_SECONDS[1]:
        raise table.error(
            f"its times are {usual:.3g} apart, which cannot be beats in seconds; "
            "a header such as `time (ms)` names another unit"
        )
    return tuple(Beat(*beat) for beat in sorted(beats.items()))


def time_column(table: Table) -> Column:
    """Of those that rise: the header's, or the first that is not an index, bars and beats, or a count of samples."""
    if not (numeric := [column for column in table.columns if column.is_numeric]):
        raise table.error("it has no column of times")

    def doubts(column: Column) -> tuple[bool, ...]:
        return column.role != "start", column.counts_rows, _bar_and_beat(column) is not None, column.is_whole

    return min(filter(_rises, numeric), key=doubts, default=numeric[0])


def counts_beats(column: Column) -> bool:
    """Whether a column goes through the beats of each bar, one to a row."""
    return _bar_and_beat(column) is not None or _counted(column) is not None


def _rises(column: Column) -> bool:
    """Whether nearly all of its numbers differ and are in order, first to last or last to first."""
    steps = np.diff(column.values[np.isfinite(column.values)])
    return max((steps > 0).sum(), (steps < 0).sum()) >= 0.9 * len(steps)


def _is_times(column: Column) -> bool:
    return _rises(column) and bool((column.values % 1 > 0).any()) and _bar_and_beat(column) is None


def _positions(table: Table, columns: list[Column]) -> Positions:
    """From the column that tells most. Of two columns of flags, as POP909 has, the last marks the downbeats."""
    for reader in (_bar_and_beat, _counted, _flagged, _from_bar_numbers, _as_written):
        for column in columns[::-1] if reader is _flagged else columns:
            if (positions := reader(column)) is not None:
                return positions
    for column in columns:
        if len(set(column.cells)) > 1 and (np.diff(_whole_numbers(column)) != 1).any():
            sample = ", ".join(cell[:20] for cell in column.cells[:4])
            report.warn(
                f"{table.path}: its beats have no downbeats, since {sample}, ... are not places in a bar"
            )
    return np.zeros(len(table.lines), int)


def _whole_numbers(column: Column) -> Positions:
    """-1 where a cell has none."""
    numbered = np.array([int(its[1]) if its else -1 for its in map(_NUMBERED.fullmatch, column.cells)])
    is_whole = (column.values % 1 == 0) & (column.values >= 0)  # NumPy saves 1 as 1.000e+00.
    return np.where(is_whole, column.values, numbered).astype(int)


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
    """From 1 and 0, or from labels that only the downbeats have. The other beats have the commonest, or none."""
    numbers, cells = _whole_numbers(column), np.array(column.cells)
    if numbers.max() == 1 and numbers.min() == 0:
        return np.where(numbers == 1, 1, 2)
    labels, counts = np.unique(cells, return_counts=True)
    marked = cells != ("" if "" in labels else labels[counts.argmax()])
    gaps = np.diff(np.flatnonzero(marked))
    if not len(gaps) or not 2 <= (bar := np.median(gaps)) <= _LONGEST_BAR or np.mean(gaps == bar) <= _MOSTLY:
        return None
    if bar == 2 and "" not in labels:  # Which of two labels in turn is the downbeat?
        marked = np.char.startswith(np.char.lower(cells), "d") | (np.char.lower(cells) == "true")
    return np.where(marked, 1, 2) if 0 < marked.sum() < len(marked) else None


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
    """Small whole numbers in a table too short to show a pattern, or among which many are first beats."""
    numbers = _whole_numbers(column)
    is_likely = len(numbers) <= _LONGEST_BAR / 2 or 0.1 < np.mean(numbers == 1) < 1
    is_index = len(numbers) > 2 and column.counts_rows and numbers[0] == 0
    return numbers.clip(0) if is_likely and not is_index and 1 <= numbers.max() <= _LONGEST_BAR else None
