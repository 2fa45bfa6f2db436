"""Tables of labels and metadata, as programs, spreadsheets and people write them."""

import csv
import io
import re
from collections.abc import Collection, Iterator
from pathlib import Path
from typing import NamedTuple

from jaxslots import files
from jaxslots.errors import JaxslotsError, first_line

_NUMBER = re.compile(r"[-+]?(\d+([.,]\d*)?|[.,]\d+)([eE][-+]?\d+)?")
_SEPARATOR = re.compile(r"[\t;|]|(?<!\d),|,(?!\d)")  # A comma between digits may be a decimal one.
_BRACKETS, _HELD_COMMA = re.compile(r"\([^()]*\)"), "\uffff"  # The chord C:7(b9,#11) is one cell.


class Row(NamedTuple):
    line: int  # From 1.
    cells: list[str]


class Record(NamedTuple):
    line: int
    cells: dict[str, str]  # By the `column_name` of each column.


def number(cell: str) -> float | None:
    """With a decimal point or a decimal comma."""
    return float(cell.replace(",", ".")) if _NUMBER.fullmatch(cell) else None


def column_name(cell: str) -> str:
    """In lower case, with underscores between its words."""
    return "_".join(re.findall(r"[^\W_]+", cell.casefold()))


def rows(path: Path) -> Iterator[Row]:
    """The lines that are not blank, each split at tabs, semicolons, bars, commas or spaces, whichever it uses."""
    for line, text in enumerate(files.read_text(path).split("\n"), 1):
        guarded = _BRACKETS.sub(lambda inside: inside[0].replace(",", _HELD_COMMA), text)
        if cells := _split(guarded.strip(" \t;|")):
            yield Row(line, [cell.replace(_HELD_COMMA, ",") for cell in cells])


def _split(text: str) -> list[str]:
    words, found = text.split(), _SEPARATOR.search(text)
    if found is None and ("," not in text or (len(words) > 1 and None not in map(number, words))):
        return [word.strip('"') for word in words]
    separator = found[0] if found else ","
    try:
        cells = [
            cell.strip() for cell in next(csv.reader([text], delimiter=separator, skipinitialspace=True))
        ]
    except csv.Error:
        return [text]
    filled = [place for place, cell in enumerate(cells) if cell]
    if separator == "\t" or not filled:  # Several tabs may line a column up.
        return [cells[place] for place in filled]
    return cells[filled[0] : filled[-1] + 1]


def records(path: Path, columns: Collection[str]) -> list[Record]:
    """The rows under the first line that names all of `columns`. That line also tells the separator."""
    lines = files.read_text(path).split("\n")
    try:
        for first, text in enumerate(lines):
            if not all(name in column_name(text) for name in columns):
                continue
            for separator in "\t;|, ":
                reader = csv.reader(
                    io.StringIO("\n".join(lines[first:])), delimiter=separator, skipinitialspace=True
                )
                if {*(names := [column_name(cell) for cell in next(reader)])} >= {*columns}:
                    return [
                        Record(
                            first + reader.line_num,
                            dict.fromkeys(names, "") | dict(zip(names, cells, strict=False)),
                        )
                        for cells in ([cell.strip() for cell in row] for row in reader)
                        if any(cells) and not cells[0].startswith("#") and [*map(column_name, cells)] != names
                    ]
            break
    except csv.Error as error:
        raise JaxslotsError(f"{path}: not a table ({first_line(error)})") from error
    raise JaxslotsError(f"{path}: not a table with the columns {' and '.join(columns)}")
