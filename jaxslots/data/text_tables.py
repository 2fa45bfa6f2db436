"""Splits text tables into cells, however a program, a spreadsheet or a person has saved them."""

import csv
import io
import re
import unicodedata
from collections.abc import Collection, Iterator, Sequence
from pathlib import Path
from typing import NamedTuple

from jaxslots.errors import JaxslotsError, first_line
from jaxslots.io import files

_NUMBER = re.compile(r"[-+]?(\d+([.,]\d*)?|[.,]\d+)([eE][-+]?\d+)?")
# Thousands that cannot be taken for decimals: 1,234.5 and 1.234,5, or with spaces or apostrophes between them.
_GROUPED = re.compile(r"\d{1,3}((,\d{3})+\.\d+|(\.\d{3})+,\d+|([ '\u2019]\d{3})+([.,]\d+)?)")
_DECIMAL_COMMA = re.compile(r"[-+]?(\d+:)*\d+,\d+([eE][-+]?\d+)?")
_DECLARED_SEPARATOR = re.compile(r'"?sep=(.)"?[\t;,]*', re.IGNORECASE)
_RULE = re.compile(r"[-=+:|\s]*(---|===)[-=+:|\s]*|```\w*\s*")  # Markdown's rules and fences.
_QUOTED = re.compile(r'"[^"]*"')
_BRACKETS, _HELD_COMMA = re.compile(r"\([^()]*\)"), "\uffff"  # The chord C:7(b9,#11) is one cell.
# Spreadsheets write their errors like #N/A and #DIV/0!, which are no comments.
_COMMENT = re.compile(r"#(?!N/A|[A-Z/0]+[!?]$)|//|%")
# The Arabic decimal mark, the minus sign, and the marks of writing direction that come with them.
_PLAIN_CHARACTERS = str.maketrans("\u066b\u2212", ".-", "\u200b\u200e\u200f\u061c")


class Row(NamedTuple):
    """The cells of one line."""

    line: int  # From 1.
    cells: list[str]
    spaced: bool = False  # Whether only spaces part its cells, so that a label of two words is two cells.

    @property
    def is_comment(self) -> bool:
        return bool(_COMMENT.match(self.cells[0]))


class Record(NamedTuple):
    """The cells of one line under a header."""

    line: int
    cells: dict[str, str]  # By the `column_name` of each column.


def number(cell: str) -> float | None:
    """A cell's value, with a decimal point or a decimal comma; None if it is not a number."""
    if _NUMBER.fullmatch(cell):
        return float(cell.replace(",", "."))
    if grouped := _GROUPED.fullmatch(cell):
        return float(cell.replace(grouped[1][0], "").replace(",", "."))
    return None


def identifier(cell: str) -> str:
    """Without the ".0" that pandas and spreadsheets add to a whole number."""
    return re.sub(r"(?<=\d)[.,]0+$", "", cell)


def column_name(cell: str) -> str:
    """In lower case, with underscores between its words."""
    return "_".join(re.findall(r"[^\W_]+", cell.casefold()))


def run_together(text: str) -> str:
    """Its letters and digits in lower case, so that "Coll ID" equals "CollID"."""
    return column_name(text).replace("_", "")


def rows(path: Path, comment: str = "") -> Iterator[Row]:
    """The lines that are not blank, each split at tabs, semicolons, bars, commas or spaces, whichever it uses.

    Empty cells keep their places, except at the end of a line. A `comment` mark is taken off the lines that it
    starts, since a header may stand there.
    """
    text = unicodedata.normalize("NFKC", files.read_text(path)).translate(_PLAIN_CHARACTERS)
    separators = "\t;|"
    for line, content in enumerate(text.split("\n"), 1):
        content = content.removeprefix(comment)
        if declared := _DECLARED_SEPARATOR.fullmatch(content.strip(" ")):
            separators = declared[1] + separators
        elif not _RULE.fullmatch(content):
            guarded = _BRACKETS.sub(lambda inside: inside[0].replace(",", _HELD_COMMA), content)
            separator = _separator(guarded, separators)
            cells = [_unwrapped(cell).replace(_HELD_COMMA, ",") for cell in _split(guarded, separator)]
            while cells and not cells[-1]:
                cells.pop()
            if cells:
                yield Row(line, cells, separator == " ")


def _separator(text: str, separators: str) -> str:
    bare = _QUOTED.sub("_", text)
    if " | " in bare and separators.startswith("\t"):
        separators = "\t|"
    for separator in separators:
        if separator in bare.strip(" \t") and not _comes_too_late(bare, separator):
            return separator
    words = bare.split()
    with_comma = [word for word in words if "," in word]
    if with_comma and (len(words) == 1 or not all(map(_DECIMAL_COMMA.fullmatch, with_comma))):
        return ","
    return "\t" if "\t" in bare and (len(words) == 1 or bare.startswith("\t")) else " "


def _comes_too_late(text: str, separator: str) -> bool:
    """Whether commas or spaces have parted cells before it, as in `0.5,C,soft; slow` or `0.5 3|1`."""
    first = text.strip().partition(separator)[0].strip().rstrip(" ms")  # Less a unit.
    if separator not in "\t;|" or number(first) is not None or _DECIMAL_COMMA.fullmatch(first):
        return False
    return bool(re.match(r"[\d.:]+,|[\d:]+\.\d+ ", first))


def _split(text: str, separator: str) -> list[str]:
    if separator == " ":
        text = text.replace("\t", " ")
    try:
        return next(csv.reader([text.strip(" ")], delimiter=separator, skipinitialspace=True), [])
    except csv.Error:
        return [text]


def _unwrapped(cell: str) -> str:
    """Without the quotes by which a spreadsheet is told that a cell is text."""
    return re.sub(r"""^=?"(.*)"$|^'(.*?)'?$""", r"\1\2", cell.strip())


def records(path: Path, columns: Collection[str]) -> list[Record]:
    """The rows under the first line that names all of `columns`. That line also tells the separator.

    Raises JaxslotsError if there is no such line, or if a row has more cells than it.
    """
    lines = files.read_text(path).split("\n")
    wanted = {run_together(name): name for name in columns}
    try:
        for first, text in enumerate(lines):
            if not all(name in run_together(text) for name in wanted):
                continue
            for separator in "\t;|, ":
                content = io.StringIO("\n".join(lines[first:]))
                reader = csv.reader(content, delimiter=separator, skipinitialspace=True)
                names = [wanted.get(run_together(cell), column_name(cell)) for cell in next(reader)]
                if {*names} >= {*columns}:
                    found = (Row(first + reader.line_num, [*map(_unwrapped, cells)]) for cells in reader)
                    return [_record(path, row, names) for row in found if _is_record(row, names)]
    except csv.Error as error:
        raise JaxslotsError(f"{path}: not a table ({first_line(error)})") from error
    raise JaxslotsError(f"{path}: not a table with the columns {' and '.join(columns)}")


def _is_record(row: Row, names: Sequence[str]) -> bool:
    if not any(row.cells) or row.is_comment or _RULE.fullmatch(" ".join(row.cells)):
        return False
    return [*map(run_together, row.cells)] != [*map(run_together, names)]


def _record(path: Path, row: Row, names: Sequence[str]) -> Record:
    if any(row.cells[len(names) :]):
        raise JaxslotsError(
            f"{path}, line {row.line}: it has more cells than the header's {len(names)}; "
            "put a cell that holds the separator in quotes"
        )
    return Record(row.line, dict.fromkeys(names, "") | dict(zip(names, row.cells, strict=False)))
