"""A table of timed labels as columns: finds its header among titles and comments, and reads its times."""

import dataclasses
import itertools
import re
from collections.abc import Sequence
from pathlib import Path

import numpy as np
from jaxtyping import Float

from jaxslots.data import column_names, text_tables
from jaxslots.data.text_tables import Row
from jaxslots.errors import JaxslotsError

_CLOCK = re.compile(r"(?:0 days )?(?:(\d{1,3}):)?(\d{1,4}):([0-5]?\d(?:[.,]\d+)?)")
_WITH_UNIT = re.compile(r"(.*\d) ?(ms|s|secs?|seconds)")
_MISSING = {"", "nan", "na", "<na>", "null"}
_FAILED = re.compile(r"(?i)nan|n/a|-?inf(inity)?|#[A-Z/0]+[!?]?|\D+\d+\.\d+")  # Where a time should be.
_UNIT = re.compile(r"(?i)[(\[].*[)\]]|m?s|secs?|(milli)?seconds|samples|frames|ticks|-|")
_TIME = r"\d[\d:.,]*"
# Times as they are typed before a label: `0:00 - 0:02 C`, `[0:00]C`, `0:00 - C` and `0:00: C`.
_RANGE = re.compile(rf"({_TIME}) ?(?:[-\u2013\u2014]|-+>|to) ?({_TIME})(?: (.+))?")
_MARKED_TIME = re.compile(rf"\[?({_TIME})(?:\] ?|: | [-\u2013\u2014] )(.+)")
_MOST_COLUMNS = 64


def seconds(cell: str, unit: float = 1.0) -> float | None:
    """A time written as 61.5, 61,5, 1:01.5, 0:01:01.5 or 61500 ms; else None. A bare number is in `unit` seconds."""
    if clock := _CLOCK.fullmatch(cell):
        return 3600 * int(clock[1] or 0) + 60 * int(clock[2]) + float(clock[3].replace(",", "."))
    if own := _WITH_UNIT.fullmatch(cell):
        cell, unit = own[1], 1e-3 if own[2] == "ms" else 1.0
    value = text_tables.number(cell)
    return None if value is None else value * unit


@dataclasses.dataclass(frozen=True, eq=False)
class Column:
    """A column's cells, as text and as numbers."""

    name: str  # In the header, or "".
    role: str  # See `column_names.role`.
    cells: list[str]  # One for each row, "" where it has none.
    values: Float[np.ndarray, " rows"]  # In seconds if they are times, and NaN where a cell is not a number.

    @property
    def is_numeric(self) -> bool:
        """Whether at least half of the cells that are filled are numbers."""
        return 2 * np.isfinite(self.values).sum() >= max(sum(map(bool, self.cells)), 1)

    @property
    def counts_rows(self) -> bool:
        """Whether it goes 0, 1, 2 or 1, 2, 3, like an index."""
        return all(map(str.isdecimal, self.cells)) and self.values[0] <= 1 and all(np.diff(self.values) == 1)


@dataclasses.dataclass(frozen=True)
class Table:
    """The rows of data of one file, by column."""

    path: Path
    lines: list[int]  # Of each row in the file.
    columns: list[Column]  # Less those that are empty, or that the header calls an index or the like.

    def after(self, column: Column) -> Column | None:
        """The next column to the right."""
        return next((right for left, right in itertools.pairwise(self.columns) if left is column), None)

    def named(self, role: str) -> Column | None:
        """The first column to which the header gives a role."""
        return next((column for column in self.columns if column.role == role), None)

    def error(self, message: str, row: int | None = None) -> JaxslotsError:
        place = "" if row is None else f", line {self.lines[row]}"
        return JaxslotsError(f"{self.path}{place}: {message}")

    def times(self, column: Column, expected: str) -> Float[np.ndarray, " rows"]:
        """A column's seconds. Raises JaxslotsError, with the line, if a cell does not hold what is `expected`."""
        for row in np.flatnonzero(~np.isfinite(column.values))[:1].tolist():
            raise self.error(f"expected {expected} in seconds, not {column.cells[row][:40]!r}", row)
        return column.values


def read(path: Path) -> Table:
    """Leaves out titles, comments, repeated headers and a footer. With no row of numbers, it has no columns."""
    rows = [row for row in text_tables.rows(path) if row.cells[0] != "\\"]  # Audacity's frequency ranges.
    header, rows = _header_and_body([_without_punctuation(row) for row in _as_a_column(rows)])
    if not rows:
        return Table(path, [], [])
    if _has_decimal_commas(header, rows):
        rows = [row._replace(cells=[",".join(row.cells)]) for row in rows]
    if not header:
        rows = _without_padding(rows)
    elif _has_unnamed_index(header, rows):
        header = ["index", *header]
    width = len(header) or max(len(row.cells) for row in rows)
    if width > _MOST_COLUMNS:
        raise JaxslotsError(f"{path}: it has {width} columns, too many for a table of labels")
    rows = [_fitted(path, row, width) for row in rows]
    columns = [_column(name, _cells(rows, place)) for place, name in enumerate(header or [""] * width)]
    return Table(path, [row.line for row in rows], _usable(path, columns))


def _as_a_column(rows: list[Row]) -> list[Row]:
    """A file that is one line of rising times, such as a printed list, with each time as a row."""
    if len(rows) != 1:
        return rows
    cells = [cell.strip("[]") for cell in rows[0].cells if cell.strip("[]")]
    times = np.array([seconds(cell) for cell in cells], float)
    if len(times) < 4 or not (np.diff(times) > 0).all() or (times[2:] % 1 == 0).all():
        return rows
    return [Row(rows[0].line, [cell], True) for cell in cells]


def _without_punctuation(row: Row) -> Row:
    """Takes away the dashes, colons and brackets that stand around the times at the start of a row."""
    start = " ".join(row.cells) if row.spaced else row.cells[0]
    if not (found := _RANGE.fullmatch(start) or _MARKED_TIME.fullmatch(start)):
        return row
    cells = [*filter(None, found.groups())]
    return row._replace(cells=" ".join(cells).split() if row.spaced else cells + row.cells[1:])


def _has_unnamed_index(header: Sequence[str], rows: Sequence[Row]) -> bool:
    """R and printed data frames leave the name of their index out."""
    if header[0] == "index" or any(len(row.cells) <= len(header) for row in rows):
        return False
    return _column("", _cells(rows, 0)).counts_rows


def _numbers(row: Row) -> int:
    return sum(seconds(cell) is not None for cell in row.cells)


def _roles(row: Row) -> set[str]:
    return {column_names.role(cell) for cell in row.cells} - {""}


def _is_data(row: Row) -> bool:
    """As opposed to a title such as "Take 2", or a line such as "Tempo, 120"."""
    if row.is_comment or not _numbers(row):
        return False
    return seconds(next(filter(None, row.cells))) is not None or _numbers(row) > 1


def _header_and_body(rows: list[Row]) -> tuple[list[str], list[Row]]:
    rows = _with_units_in_header(rows)
    for place, row in enumerate(rows):
        if not _numbers(row) and _roles(row) & {*column_names.TIMES} and _fits(row, rows[place + 1 :]):
            header, body = _names(row), rows[place + 1 :]
            if not any(map(_is_data, rows[:place])) or place < len(body):
                break
    else:
        header, body = _unknown_header_and_body(rows)
    body = [row for row in body if not row.is_comment and row.cells != header]
    while body and _is_footer(body[-1], body[0]):
        body.pop()
    return header, body


def _with_units_in_header(rows: list[Row]) -> list[Row]:
    """Joins a row such as `(ms),(ms),` to the names above it."""
    for place, (names, units) in enumerate(itertools.pairwise(rows)):
        if _numbers(names) or not _roles(names) or len(units.cells) > len(names.cells):
            continue
        if all(map(_UNIT.fullmatch, units.cells)):
            pairs = itertools.zip_longest(names.cells, units.cells, fillvalue="")
            header = names._replace(cells=[name and f"{name} {unit}".strip() for name, unit in pairs])
            return [*rows[:place], header, *rows[place + 2 :]]
    return rows


def _names(header: Row) -> list[str]:
    """The name of each column. NumPy writes a header as a comment."""
    names = _joined_names(header.cells) if header.spaced else list(header.cells)
    if header.spaced and names[0] == "#":
        return names[1:]
    if header.is_comment and names[0] != "#":
        names[0] = names[0].lstrip("#/% ")
    return ["index", *names[1:]] if not names[0] else names


def _joined_names(words: Sequence[str]) -> list[str]:
    """Of a header that only spaces part: `start time (s) chord name` names two columns."""
    names = [words[0]]
    for word in words[1:]:
        role = column_names.role(names[-1])
        is_unit = re.fullmatch(r"[(\[].*[)\]]", word)
        is_time = word.casefold() == "time" and role in ("start", "end")
        is_name = word.casefold() in ("name", "label", "number") and role in ("chord", "key", "beat", "bar")
        if is_unit or is_time or is_name:
            names[-1] += f" {word}"
        else:
            names.append(word)
    return names


def _fits(header: Row, below: Sequence[Row]) -> bool:
    """Whether a line is the header of the rows below it, and not a title that has a word like "time" in it."""
    below = [row for row in below[:20] if not row.is_comment]
    if not below or not _numbers(below[0]):
        return False
    names = _names(header)
    if header.spaced and len(names) > 1:
        return below[0].spaced and sum(bool(column_names.role(name)) for name in names) > len(names) / 2
    return len(names) > 1 or len(below[0].cells) == 1 or _has_decimal_commas(names, below)


def _unknown_header_and_body(rows: list[Row]) -> tuple[list[str], list[Row]]:
    """For a table with no header, or one that names no column of times in a way that we know."""
    timed = [row for row in rows if _numbers(row) and not row.is_comment]
    if not timed:
        return [], []
    usual = timed[len(timed) // 2]
    first = next(place for place, row in enumerate(rows) if row is usual or _resembles(row, usual))
    while first and _is_damaged(rows[first - 1], usual):
        first -= 1
    above, body = rows[:first], rows[first:]
    if len(body) > 1 and _is_default_header(body[0], body[1]):
        return ["index" if not cell else "" for cell in body[0].cells], body[1:]
    if above and not _numbers(above[-1]) and above[-1].spaced == usual.spaced:
        names = _names(above[-1])
        if len(names) == max(len(row.cells) for row in body) and (not usual.spaced or _roles(above[-1])):
            return names, body
    return [], body


def _resembles(row: Row, usual: Row) -> bool:
    """Whether a row is of the table, and not a title such as "2024 live" or "Take 2"."""
    if row.is_comment or not _numbers(row):
        return False
    if not _is_data(row):
        return not _is_data(usual) and len(row.cells) == len(usual.cells) and row.spaced == usual.spaced
    if row.spaced and not usual.spaced:
        return _numbers(row) >= min(len(row.cells), 2)
    return True


def _is_damaged(row: Row, usual: Row) -> bool:
    """Whether a row such as `#N/A,C` is of the table, so that it is an error and not a title or a footer."""
    is_alike = len(row.cells) == len(usual.cells) and row.spaced == usual.spaced
    return is_alike and not row.is_comment and bool(_FAILED.fullmatch(row.cells[0])) and len(row.cells) > 1


def _is_default_header(first: Row, second: Row) -> bool:
    """A lone 0, or 0 and 1 before a second beat, is a beat at the very start."""
    if first.spaced or not column_names.is_default(first.cells):
        return False
    if not first.cells[0]:
        return second.cells[0] in ("0", "1")
    if len(first.cells) == 2:
        return second.cells[1:] != ["2"] and "." in second.cells[0]
    return len(first.cells) > 2


def _is_footer(last: Row, first: Row) -> bool:
    """Such as "End", or "Total, 40"."""
    if last is first or _is_damaged(last, first):
        return False
    return not _numbers(last) or column_names.words(last.cells[0])[:1] in (["total"], ["sum"], ["count"])


def _has_decimal_commas(header: Sequence[str], rows: Sequence[Row]) -> bool:
    """Whether lines like `1,25` are one column of times, and not whole seconds with a place in the bar."""
    if len(header) > 1 or not all(re.fullmatch(r"[\d:]+(,\d+)?", ",".join(row.cells)) for row in rows):
        return False
    if any(row.spaced and len(row.cells) > 1 for row in rows):
        return False
    if header or any(len(row.cells) == 1 for row in rows):
        return True
    places = np.array([float(row.cells[1]) for row in rows])
    counts_beats = all((np.diff(places) == 1) | (places[1:] == 1)) and 1 <= places.min() <= places.max() <= 16
    return not (counts_beats and len({row.cells[0] for row in rows}) == len(rows))


def _without_padding(rows: list[Row]) -> list[Row]:
    """Makes one cell of the words of a label, and drops the empty cells that only line columns up."""
    packed = []
    equally_filled = len({sum(map(bool, row.cells)) for row in rows}) == 1
    for row in rows:
        cells = [*filter(None, row.cells)] if equally_filled else row.cells
        packed.append(row._replace(cells=_joined_words(cells) if row.spaced else cells))
    return packed


def _joined_words(cells: Sequence[str]) -> list[str]:
    joined = [cells[0]]
    for cell in cells[1:]:
        if seconds(cell) is None and seconds(joined[-1]) is None:
            joined[-1] += f" {cell}"
        else:
            joined.append(cell)
    return joined


def _fitted(path: Path, row: Row, width: int) -> Row:
    """With no more cells than the header."""
    if len(row.cells) <= width:
        return row
    cells = _joined_words(row.cells) if row.spaced else [*filter(None, row.cells)]
    if len(cells) > width and any(seconds(cell) is not None for cell in cells[width - 1 :]):
        raise JaxslotsError(
            f"{path}, line {row.line}: it has {len(cells)} cells, and the header has {width}; "
            "with decimal commas, separate the cells by semicolons or tabs"
        )
    return row._replace(cells=[*cells[: width - 1], " ".join(cells[width - 1 :])])


def _cells(rows: Sequence[Row], place: int) -> list[str]:
    cells = (row.cells[place] if place < len(row.cells) else "" for row in rows)
    return ["" if cell.casefold() in _MISSING else cell for cell in cells]


def _column(name: str, cells: list[str]) -> Column:
    role = column_names.role(name)
    unit = (column_names.unit(name) or 1.0) if role in column_names.TIMES else 1.0
    values = np.array([seconds(cell, unit) for cell in cells], float)
    values[~(np.abs(values) < 2**53)] = np.nan
    if column_names.TIME_OR_BEAT & {*column_names.words(name)} and role == "start":
        known = values[np.isfinite(values)]
        if len(known) > 2 and np.mean(np.diff(known) > 0) < 0.9 and np.mean(np.diff(known) < 0) < 0.9:
            role = "beat" if np.median(known) <= 16 else "other"
    return Column(name, role, cells, values)


def _usable(path: Path, columns: list[Column]) -> list[Column]:
    """Times in samples or ticks are left out. Raises JaxslotsError if those are all that there are."""
    timed = [column for column in columns if column.role in column_names.TIMES]
    unusable = [column for column in timed if column_names.unit(column.name) is None]
    if unusable and not any(column.role == "start" for column in timed if column not in unusable):
        raise JaxslotsError(
            f"{path}: the column {unusable[0].name!r} is not in seconds; save the times in seconds"
        )
    return [
        column
        for column in columns
        if any(column.cells) and column.role not in ("index", "other") and column not in unusable
    ]
