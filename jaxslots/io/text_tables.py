"""Splits text tables into cells with `csv`, however a program, a spreadsheet or a person has saved them."""

import csv
import itertools
import re
import unicodedata
from collections.abc import Collection, Iterator
from pathlib import Path
from typing import NamedTuple

from jaxslots.errors import JaxslotsError, first_line
from jaxslots.io import files

OPENING_ROWS = 200  # A file that does not start as a table is refused by these.

_SEPARATORS = "\t;,| "
_NUMBER = re.compile(r"[-+]?(\d+([.,]\d+|\.)?|\.\d+)([eE][-+]?\d+)?")
_CLOCK = re.compile(r"(?:(\d{1,3}):)?(\d{1,4}):([0-5]?\d(?:[.,]\d+)?)")
_WITH_UNIT = re.compile(r"(.*\d) ?(m?)s")
# Times as they are typed before a label: `0:00 - 0:02 C`, `[0:00]C`, `0:00 - C` and `0:00: C`.
_TIME = r"\d[\d:]*(?:[.,]\d+)?"
_TYPED = re.compile(rf"^\[?({_TIME})(?: ?[-\u2013] ?({_TIME})\s|\] ?|: | [-\u2013] )")
_SKIPPED = re.compile(r'[-=+:|\s]*|```\w*\s*|"?sep=.*|\\\t.*')  # Rules, fences and Audacity's frequencies.
_BRACKETED = re.compile(r"\([^()]*\)")  # The chord C:7(b9,#11) is one cell.
_COMMENT = re.compile(r"#(?!N/A|[A-Z/0]+[!?]$)|//|%")  # A spreadsheet's errors, such as #DIV/0!, are none.


class Row(NamedTuple):
    """The cells of one line."""

    line: int  # From 1.
    cells: list[str]
    spaced: bool = False  # Whether only spaces part its cells, so that a label of two words is two cells.

    @property
    def is_comment(self) -> bool:
        return bool(_COMMENT.match(self.cells[0]))


def number(cell: str) -> float | None:
    """A cell's value, with a decimal point or a decimal comma; None if it is not a number."""
    return float(cell.replace(",", ".")) if _NUMBER.fullmatch(cell) else None


def seconds(cell: str, unit: float = 1.0) -> float | None:
    """A time written as 61.5, 61,5, 1:01.5, 0:01:01.5 or 61500 ms; else None. A bare number is in `unit` seconds."""
    if (value := number(cell)) is not None:
        return value * unit
    if clock := _CLOCK.fullmatch(cell):
        return 3600 * int(clock[1] or 0) + 60 * int(clock[2]) + float(clock[3].replace(",", "."))
    if (own := _WITH_UNIT.fullmatch(cell)) and (value := number(own[1])) is not None:
        return value / 1000 if own[2] else value
    return None


def identifier(cell: str) -> str:
    """Without the ".0" that pandas and spreadsheets add to a whole number."""
    return re.sub(r"(?<=\d)[.,]0+$", "", cell)


def words(text: str) -> list[str]:
    """In lower case. "OnsetTime (s)" is onset, time and s."""
    return re.findall(r"[^\W_]+", re.sub(r"(?<=[a-z])(?=[A-Z])", " ", text).casefold())


def column_name(cell: str) -> str:
    """In lower case, with underscores between its words."""
    return "_".join(words(cell.casefold()))


def run_together(text: str) -> str:
    """Its letters and digits in lower case, so that "Coll ID" equals "CollID"."""
    return "".join(words(text))


def rows(path: Path, comment: str = "") -> Iterator[Row]:
    """The lines that are not blank, each split at the separator that makes the most of it numbers.

    Empty cells keep their places, except at the end of a line. A `comment` mark is taken off the lines that it
    starts, since a header may stand there.
    """
    text = unicodedata.normalize("NFKC", files.read_text(path)).replace("\u2212", "-")
    for line, content in enumerate(text.split("\n"), 1):
        if _SKIPPED.fullmatch(content := content.removeprefix(comment).strip(" ")):
            continue
        content = _BRACKETED.sub(lambda inside: inside[0].replace(",", "\uffff"), content)
        content = _TYPED.sub(lambda times: "\t".join(filter(None, times.groups())) + "\t", content)
        separators = [its for its in _SEPARATORS if its in content] or [" "]
        splits = [Row(line, _split(content, separator), separator == " ") for separator in separators]
        if (row := max(splits, key=_digits) if splits[1:] else splits[0]).cells:
            yield row


def _digits(row: Row) -> int:
    return sum(len(cell.replace(" ", "")) for cell in row.cells if seconds(cell) is not None)


def _split(text: str, separator: str) -> list[str]:
    line = text.replace("\t", " ").strip() if separator == " " else text
    split = next(csv.reader([line[: csv.field_size_limit()]], delimiter=separator, skipinitialspace=True))
    cells = [cell.strip().replace("\uffff", ",") for cell in split]
    while cells and not cells[-1]:
        cells.pop()
    return cells


def records(path: Path, columns: Collection[str]) -> list[tuple[int, dict[str, str]]]:
    """The number and the cells, by `column_name`, of each row under the first line that names all of `columns`.

    Raises JaxslotsError if there is no such line, or if a row has more cells than it.
    """
    lines, wanted = files.read_text(path).split("\n"), {run_together(name): name for name in columns}
    for (first, text), separator in itertools.product(enumerate(lines[:OPENING_ROWS]), _SEPARATORS):  # noqa: B007
        header = _split(text, separator)
        names = [wanted.get(run_together(cell), column_name(cell)) for cell in header]
        if {*names} >= {*columns}:
            break
    else:
        raise JaxslotsError(f"{path}: not a table with the columns {' and '.join(columns)}")
    reader, found = csv.reader(lines[first + 1 :], delimiter=separator, skipinitialspace=True), []
    try:
        for cells in ([cell.strip() for cell in split] for split in reader):
            line = first + 1 + reader.line_num
            is_header = cells[: len(header)] == header
            if is_header or _SKIPPED.fullmatch("".join(cells)) or _COMMENT.match(cells[0]):
                continue
            if any(cells[len(names) :]):
                raise JaxslotsError(
                    f"{path}, line {line}: it has more cells than the header's {len(names)}; "
                    "put a cell that holds the separator in quotes"
                )
            found.append((line, dict.fromkeys(names, "") | dict(zip(names, cells, strict=False))))
    except csv.Error as error:
        raise JaxslotsError(f"{path}: not a table ({first_line(error)})") from error
    return found
