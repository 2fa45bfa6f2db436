"""Reads the annotation formats that people have, and tells them apart by their content."""

import itertools
import math
import re
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import NamedTuple

from jaxslots import files
from jaxslots.data import text_tables
from jaxslots.errors import JaxslotsError
from jaxslots.music import harmony
from jaxslots.music.annotations import Annotations, Beat, Span

SUFFIXES = (".lab", ".beats", ".txt", ".csv", ".tsv", ".tags")

_SECTIONS = re.compile(r"(^|[/._])(segments?|sections?)[/.]")
_TONIC = re.compile(r"#\s*tonic:\s*(\S+)")


class _Row(NamedTuple):
    line: int
    numbers: list[float]
    text: str


def read(path: Path) -> Annotations:
    """Beats, chords, keys or tags; or nothing, from a file of sections or of prose."""
    text = files.read_text(path)
    if path.suffix.lower() == ".tags":
        return Annotations(tags=tuple(tag_name(tag) for tag in re.split(r"[,;\t\r\n]", text) if tag.strip()))
    rows = [row for row in map(_row, text_tables.rows(path)) if not row.text.startswith("#") or row.numbers]
    rows = rows[1:] if rows and not rows[0].numbers else rows  # A header.
    place = f"{path.parent.name}/{path.name}".casefold()
    if _TONIC.search(text):
        return Annotations(keys=_tonics(text))
    if not rows or not rows[0].numbers or "seglab" in path.parts or _SECTIONS.search(place):
        return Annotations()
    if not rows[0].text or len(rows[0].numbers) < 2:
        return Annotations(beats=_beats(path, rows))
    if rows[0].text.startswith(("Key", "Silence")) or re.search(
        r"(^keys?/|/key(_audio)?\.|[._]keys?\.)", place
    ):
        return Annotations(keys=_spans(path, rows, harmony.key_label))
    return Annotations(chords=_spans(path, rows, _chord_label))


def tag_name(text: str) -> str:
    return "_".join(text.casefold().split())


def _row(row: text_tables.Row) -> _Row:
    """Up to three numbers, and the text after them."""
    parsed = [text_tables.number(cell) for cell in row.cells[:3]]
    numbers = [
        number for number in itertools.takewhile(lambda its: its is not None, parsed) if number is not None
    ]
    return _Row(row.line, numbers, " ".join(row.cells[len(numbers) :]))


def _check_times(path: Path, row: _Row, count: int) -> None:
    if len(row.numbers) < count or not all(map(math.isfinite, row.numbers)):
        times = "a time" if count == 1 else "a start and an end"
        raise JaxslotsError(f"{path}, line {row.line}: expected {times} in seconds")


def _beats(path: Path, rows: Sequence[_Row]) -> tuple[Beat, ...]:
    beats = {}
    for row in rows:
        _check_times(path, row, 1)
        match row.numbers:
            case [time, end, position] if time == end:  # Audacity's point labels.
                beats[time] = int(position)
            case [time, _, downbeat]:  # POP909's flags.
                beats[time] = 1 if downbeat else 2
            case [time, position]:
                beats[time] = int(position)
            case [time]:
                beats[time] = 0
    return tuple(Beat(time, min(max(position, 0), 99)) for time, position in sorted(beats.items()))


def _chord_label(text: str) -> str:
    harmony.triad_class(text)
    return text


def _spans(path: Path, rows: Sequence[_Row], label: Callable[[str], str]) -> tuple[Span, ...]:
    spans = []
    for row in rows:
        _check_times(path, row, 2)
        try:
            spans.append(Span(row.numbers[0], row.numbers[1], label(row.text)))
        except ValueError as error:
            raise JaxslotsError(f"{path}, line {row.line}: {error}") from error
    return tuple(sorted(span for span in spans if span.end > span.start))


def _tonics(text: str) -> tuple[Span, ...]:
    """Billboard names the tonic and not the mode. That is taken from the commoner of the two triads on the tonic."""
    keys = []
    _, *parts = _TONIC.split(text)
    times = [list(map(float, re.findall(r"(?m)^(\d{1,6}(?:\.\d*)?)\s", chart))) for chart in parts[1::2]]
    for number, (tonic, chart) in enumerate(zip(parts[::2], parts[1::2], strict=True)):
        later = [time for own in times[number + 1 :] for time in own]
        qualities = re.findall(rf"(?<!\S){re.escape(tonic)}:(\w*)", chart)
        minor = sum(quality.startswith("min") for quality in qualities) > len(qualities) / 2
        if times[number] and re.fullmatch(r"[A-G][#b]?", tonic):
            label = harmony.key_label(f"{tonic}:{'min' if minor else 'maj'}")
            keys.append(Span(times[number][0], (later or times[number][-1:])[0], label))
    return tuple(span for span in keys if span.end > span.start)
