"""A table of timed labels as columns, less its titles, comments and footer.

Readers know a column by what it holds. A header only settles what numbers cannot: a unit, or an end against a duration.
"""

import dataclasses
import itertools
import re
from pathlib import Path

import numpy as np
from jaxtyping import Float

from jaxslots.errors import JaxslotsError
from jaxslots.io import text_tables
from jaxslots.io.text_tables import OPENING_ROWS, Row, seconds

# Of a name with several of these words, the first role here counts: "chord start time" is a start.
_ROLES = {
    "other": {"confidence", "comment", "samples", "sample", "frames", "frame", "ticks", "tick"},
    "duration": {"duration", "dur", "length"},
    "end": {"end", "offset", "stop"},
    "start": {"start", "onset", "time", "seconds", "ms"},
    "pitch": {"pitch", "note", "midi"},
    **{word: {word, f"{word}s"} for word in ("velocity", "chord", "key", "section")},
}
_MISSING = {"", "nan", "na", "<na>", "null"}
_FAILED = re.compile(r"(?i)nan|n/a|-?inf(inity)?|#[A-Z/0]+[!?]?|\D+\d+\.\d+")  # Where a time should be.
_UNITS = re.compile(r"(?i)([(\[].*[)\]]|m?s|seconds|-)*")
_MOST_COLUMNS = 64


@dataclasses.dataclass(frozen=True, eq=False)
class Column:
    """A column's cells, as text and as numbers."""

    name: str  # In the header, or "".
    role: str  # One of `_ROLES`, or "".
    cells: list[str]  # One for each row, "" where it has none.
    values: Float[np.ndarray, " rows"]  # In seconds if they are times, and NaN where a cell is not a number.

    @property
    def is_numeric(self) -> bool:
        """Whether at least half of the cells that are filled are numbers."""
        return 2 * np.isfinite(self.values).sum() >= max(sum(map(bool, self.cells)), 1)

    @property
    def is_whole(self) -> bool:
        return all(map(str.isdecimal, self.cells))

    @property
    def counts_rows(self) -> bool:
        """Whether it goes 0, 1, 2 or 1, 2, 3, like an index."""
        return self.is_whole and self.values[0] <= 1 and all(np.diff(self.values) == 1)


@dataclasses.dataclass(frozen=True)
class Table:
    """The rows of data of one file, by column."""

    path: Path
    lines: list[int]  # Of each row in the file.
    columns: list[Column]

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


def read(path: Path, lone_times: bool = False) -> Table:
    """A file that is not mostly rows with numbers has no columns. With `lone_times`, a line `1,25` may be one time."""
    lines = text_tables.rows(path)
    opening = list(itertools.islice(lines, OPENING_ROWS))
    numbers, cells = sum(map(len, map(_numeric_places, opening))), sum(len(row.cells) for row in opening)
    if not numbers or (len(opening) == OPENING_ROWS and numbers < cells / 6):
        return Table(path, [], [])
    while block := list(itertools.islice(lines, OPENING_ROWS)):
        if len(block) == OPENING_ROWS and not any(map(_numeric_places, block)):
            raise JaxslotsError(f"{path}: lines {block[0].line} to {block[-1].line} are no rows of times")
        opening += block
    above, rows = _body(opening)
    if lone_times:
        rows = _with_lone_times(rows)
    rows = [_with_whole_labels(row) if row.spaced else row for row in rows]
    if (width := max((len(row.cells) for row in rows), default=0)) > _MOST_COLUMNS:
        raise JaxslotsError(f"{path}: it has {width} columns, too many for a table of labels")
    names = _header(path, above, rows) + [""] * width
    columns = [_column(names[place], rows, place) for place in range(width)]
    usable = [column for column in columns if any(column.cells) and column.role != "other"]
    others = [column.name for column in columns if column.role == "other" and column.is_whole]
    if others and all(column.is_whole and not column.role for column in usable if column.is_numeric):
        raise JaxslotsError(f"{path}: the column {others[0]!r} is not in seconds; save the times in seconds")
    return Table(path, [row.line for row in rows], usable)


def _numeric_places(row: Row) -> list[int]:
    return [] if row.is_comment else [n for n, cell in enumerate(row.cells) if seconds(cell) is not None]


def _body(rows: list[Row]) -> tuple[list[Row], list[Row]]:
    """The rows above the data, and the data: from the first row that has a number where the middle one does."""
    timed = [row for row in rows if _numeric_places(row)]
    usual = timed[len(timed) // 2]
    place = _numeric_places(usual)[0]

    def is_damaged(row: Row) -> bool:
        """Such as `#N/A,C`, which is an error and not a title or a footer."""
        return len(row.cells) == len(usual.cells) > 1 and bool(_FAILED.fullmatch(row.cells[place]))

    def is_data(row: Row) -> bool:
        is_title = row.spaced and not usual.spaced and len(_numeric_places(row)) < len(row.cells)
        return (place in _numeric_places(row) and not is_title) or is_damaged(row) or row is usual

    first = next(number for number, row in enumerate(rows) if is_data(row))
    first += len(rows) > first + 1 and _is_default_header(rows[first], rows[first + 1])
    repeated = [row.cells for row in rows[max(first - 1, 0) : first]]
    body = [row for row in rows[first:] if not row.is_comment and row.cells not in repeated]
    while len(body) > 1 and not is_damaged(last := body[-1]):
        if _numeric_places(last) and not last.cells[0].casefold().startswith("total"):
            break
        body.pop()
    return rows[:first], body


def _is_default_header(first: Row, second: Row) -> bool:
    """pandas calls columns without names 0, 1, 2. But a lone 0, or 0 and 1 before a second beat, is a beat."""
    if first.spaced or first.cells != [str(place) for place in range(len(first.cells))]:
        return False
    return len(first.cells) > 2 or (
        len(first.cells) == 2 and second.cells[1:] != ["2"] and "." in second.cells[0]
    )


def _with_lone_times(rows: list[Row]) -> list[Row]:
    """Makes one column of a printed list of times, and of lines like `1,25` whose second cells count no beats."""
    listed = [cell.strip("[]") for cell in rows[0].cells if cell.strip("[]")] if len(rows) == 1 else []
    if len(listed) > 4 and None not in map(seconds, listed):
        return [Row(rows[0].line, [cell]) for cell in listed]
    if any(
        (row.spaced and row.cells[1:]) or not re.fullmatch(r"[\d:]+(,\d+)?", ",".join(row.cells))
        for row in rows
    ):
        return rows
    places = np.array([text_tables.number([*row.cells, "0"][1]) for row in rows])
    counts_beats = all((np.diff(places) == 1) | (places[1:] == 1)) and all((places >= 1) & (places <= 16))
    if counts_beats and len({row.cells[0] for row in rows}) == len(rows):
        return rows
    return [row._replace(cells=[",".join(row.cells)]) for row in rows]


def _with_whole_labels(row: Row) -> Row:
    """Makes one cell of the words of a label."""
    runs = itertools.groupby(row.cells, lambda cell: seconds(cell) is None)
    return row._replace(
        cells=[cell for is_text, run in runs for cell in ([" ".join(run)] if is_text else run)]
    )


def _header(path: Path, above: list[Row], rows: list[Row]) -> list[str]:
    """The names in the row above the data, with those of a row of units, if there is one for each column."""
    if not above or not rows:
        return []
    names, width = above[-1].cells, len(rows[len(rows) // 2].cells)
    if above[1:] and _UNITS.fullmatch("".join(names)):
        names = [" ".join(pair) for pair in itertools.zip_longest(above[-2].cells, names, fillvalue="")]
    elif above[-1].spaced:
        names = re.split(r" (?![(\[])", " ".join(names).lstrip("# "))
        if len(names) > width:
            return []
    if len(names) == width - 1 and _column("", rows, 0).counts_rows:  # R leaves out the name of its index.
        return ["", *names]
    for row in rows if names[1:] and "start" in map(_role, names) else ():
        if len(row.cells) > len(names) and any(
            seconds(cell) is not None for cell in row.cells[len(names) - 1 :]
        ):
            raise JaxslotsError(
                f"{path}, line {row.line}: it has {len(row.cells)} cells, and the header has {len(names)}; "
                "with decimal commas, separate the cells by semicolons or tabs"
            )
    return names if len(names) >= width else []


def _role(name: str) -> str:
    return next((role for role, known in _ROLES.items() if known & {*text_tables.words(name)}), "")


def _column(name: str, rows: list[Row], place: int) -> Column:
    cells = [row.cells[place] if place < len(row.cells) else "" for row in rows]
    cells = ["" if cell.casefold() in _MISSING else cell for cell in cells]
    unit = 1e-3 if {"ms", "milliseconds"} & {*text_tables.words(name)} else 1.0
    values = np.array([seconds(cell, unit) for cell in cells], float)
    values[~(np.abs(values) < 2**53)] = np.nan
    return Column(name, _role(name), cells, values)
