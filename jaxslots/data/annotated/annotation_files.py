"""Reads a file of beats, chords, keys or tags, and tells which it holds by its header, its name and its content."""

import dataclasses
import functools
import itertools
import math
import re
from collections.abc import Callable, Sequence
from pathlib import Path

import numpy as np

from jaxslots.data.annotated import beat_tables, span_tables
from jaxslots.errors import JaxslotsError
from jaxslots.io import files, label_tables, text_tables
from jaxslots.io.label_tables import Column, Table
from jaxslots.music import chord_symbols
from jaxslots.music.annotations import Annotations, Span

SUFFIXES = (".lab", ".beats", ".txt", ".csv", ".tsv", ".tags", ".chords", ".key", ".keys", ".downbeats")

# The words by which the name of a file or of its folder says what it holds.
_KINDS = {
    "beats": "beat",
    "downbeats": "downbeat bars measures",
    "chords": "chord chordlab",
    "keys": "key keylab",
    "tags": "tag genre genres",
    "sections": "section segment segments seglab structure",
    "lyrics": "",
    "onsets": "",
    "pitches": "f0 melody pitch",
    "tempos": "tempo bpm",
}
KIND_OF_WORD = {word: kind for kind, others in _KINDS.items() for word in (kind, *others.split())}
_TAG_HEADERS = ("tag", "tags", "genre", "genres", "label", "labels")
_TONIC = re.compile(r"#\s*tonic:\s*(\S+)")
_MOST_TAGS, _JUDGED_LABELS = 1000, 200
_KEY_SECONDS = 15  # Chords seldom last so long, and keys seldom less.


def named_kind(path: Path, song: str = "") -> str:
    """What a file's name or else its folders say that it holds, such as "beats"; or "".

    The words of `song`, the name of the recording, do not count: "Key Largo.lab" holds no keys.
    """
    own, title = text_tables.words(path.name), text_tables.words(song)
    for word in title:
        if word in own:
            own.remove(word)
    folders = [name.casefold() for name in path.parts[-2:-5:-1]]
    folders = folders[:1] + [name for name in folders if name.endswith("lab")]  # As in Isophonics.
    kinds = [KIND_OF_WORD[word] for word in own[::-1] if word in KIND_OF_WORD]
    if {"beats", "downbeats"} <= {*kinds}:
        return "beats"
    kinds += [KIND_OF_WORD[name] for name in folders if name in KIND_OF_WORD and name != song.casefold()]
    return kinds[0] if kinds else ""


def read(path: Path, song: str = "") -> Annotations:
    """What a file holds. A chord or a key with no end lasts for ever, and a file of downbeats gives only those.

    `song` is the name of its recording. Raises JaxslotsError, with the reason, for a file that has a bad line,
    is ambiguous, or holds something else.
    """
    kind = named_kind(path, song)
    if kind == "tags":
        return Annotations(tags=_tags(path))
    if kind not in ("", "beats", "downbeats", "chords", "keys"):
        raise JaxslotsError(f"{path}: by its name it holds {kind}, which no model learns")
    if _TONIC.search(text := files.read_text(path)):
        return Annotations(keys=_tonics(text))
    table = label_tables.read(path, lone_times=True)
    if not any(column.is_numeric for column in table.columns):
        return Annotations(keys=_lone_key(path, kind))
    # Audacity's point labels end where they start.
    alike = itertools.groupby(table.columns, lambda column: column.cells)
    table = dataclasses.replace(table, columns=[next(same) for _, same in alike])
    if table.named("chord") or table.named("key"):
        return _named_columns(table)
    if (column := table.named("section") or table.named("pitch")) and not kind:
        raise table.error(f"it has a column {column.name!r}, and none of chords or keys")
    labels = _label_column(table)
    if labels and not _marks_beats(table, labels, kind):
        return _chords_or_keys(table, _with_qualities(table, labels), kind)
    if kind in ("chords", "keys") and not any(map(beat_tables.counts_beats, table.columns)):
        raise table.error(f"by its name it holds {kind}, and its rows have no labels")
    beats = beat_tables.read(table, called_beats=bool(kind))
    if kind == "downbeats" and all(beat.position <= 1 for beat in beats):
        beats = tuple(beat._replace(position=1) for beat in beats)
    return Annotations(beats=beats)


def tag_name(text: str) -> str:
    """A tag as it is stored: "Hip Hop" is hip_hop."""
    return "_".join(text.casefold().split())


def _text_rows(path: Path, most: int) -> list[list[str]]:
    """Up to one more than `most`."""
    rows = (row for row in text_tables.rows(path) if not row.is_comment)
    return [[" ".join(row.cells)] if row.spaced else row.cells for row in itertools.islice(rows, most + 1)]


def _tags(path: Path) -> tuple[str, ...]:
    """In a row or a column; or if there is a header such as "genre", below it."""
    if len(rows := _text_rows(path, _MOST_TAGS)) > _MOST_TAGS:
        raise JaxslotsError(f"{path}: over the limit of {_MOST_TAGS} lines of tags")
    for place, header in enumerate(rows[:-1]):
        if columns := [column for column, name in enumerate(header) if tag_name(name) in _TAG_HEADERS]:
            rows = [row[columns[0] : columns[-1] + 1] if header[1:] else row for row in rows[place + 1 :]]
            break
    tags = [tag_name(tag) for row in rows for tag in re.split("[,;]", ",".join(row))]
    tags = [tag for tag in tags if tag not in ("", *_TAG_HEADERS) and text_tables.number(tag) is None]
    if not tags:
        raise JaxslotsError(f"{path}: it has no tags")
    return tuple(dict.fromkeys(tags))


def _lone_key(path: Path, kind: str) -> tuple[Span, ...]:
    """Of a file that has no times, and names the key of the whole song."""
    if not (rows := [" ".join(row) for row in _text_rows(path, 2)]):
        raise JaxslotsError(f"{path}: it is empty")
    names_a_key = kind == "keys" or "key" in text_tables.words(rows[0]) or _is_spelled_key(rows[-1])
    if len(rows) > 2 or not names_a_key:
        raise JaxslotsError(f"{path}: it has no rows of times")
    try:
        return (Span(0.0, math.inf, _key_parser(rows)(rows[-1])),)
    except ValueError as error:
        raise JaxslotsError(f"{path}: {error}") from error


def _named_columns(table: Table) -> Annotations:
    """A header may name several kinds, as in `time,beat,chord`."""
    chords, keys = (
        column and _with_qualities(table, column) for column in map(table.named, ("chord", "key"))
    )
    has_beats = any(
        beat_tables.counts_beats(column) for column in table.columns if column.name.casefold() == "beat"
    )
    return Annotations(
        beat_tables.read(table, True) if has_beats else None,
        span_tables.read(table, chords, _chord_parser(table, chords.cells)) if chords else None,
        span_tables.read(table, keys, _key_parser(keys.cells)) if keys else None,
    )


def _with_qualities(table: Table, roots: Column) -> Column:
    """Joins a column of roots to one of qualities or modes on its right, as in `A,minor`."""
    right = next((right for left, right in itertools.pairwise(table.columns) if left is roots), None)
    if not right or not all(re.fullmatch(r"[A-Ha-h][#b♯♭]?|[NX]|", cell) for cell in roots.cells):
        return roots
    if right.is_numeric and right.name.casefold() == "mode":
        raise table.error(f"write the column {right.name!r} in words, such as major and minor")
    if right.is_numeric or _harmonic_share([f"C {quality}" for quality in right.cells if quality]) < 0.5:
        return roots
    pairs = zip(roots.cells, right.cells, strict=True)
    cells = [root if root in ("", "N", "X") else f"{root} {quality}".strip() for root, quality in pairs]
    return dataclasses.replace(roots, cells=cells)


def _share(cells: Sequence[str], parse: Callable[[str, bool], str]) -> float:
    """Of the different labels among `cells`, those that `parse` accepts."""
    labels = list(dict.fromkeys(filter(None, cells)))[:_JUDGED_LABELS]
    german = chord_symbols.is_german(labels)

    def accepted(label: str) -> bool:
        try:
            return bool(parse(label, german))
        except ValueError:
            return False

    return sum(map(accepted, labels)) / len(labels)


def _harmonic_share(cells: Sequence[str]) -> float:
    return max(_share(cells, parse) for parse in (chord_symbols.chord_label, chord_symbols.key_label))


def _label_column(table: Table) -> Column | None:
    """The column of text that is most like chords or keys. Isophonics puts the word Key in a column before it."""
    texts = [column for column in table.columns if not column.is_numeric]
    if len(texts) > 1 and set(texts[0].cells) <= {"Key", "Silence"}:
        cells = [
            f"{first} {second}".strip() for first, second in zip(texts[0].cells, texts[1].cells, strict=True)
        ]
        return dataclasses.replace(texts[0], cells=cells)
    return max(texts, key=lambda column: _harmonic_share(column.cells), default=None)


def _marks_beats(table: Table, labels: Column, kind: str) -> bool:
    """Whether labels such as "B", "beat" or "3|1" are those of beats, and not chords, keys or sections."""
    distinct = set(labels.cells) - {""}
    if kind in ("chords", "keys"):
        return False
    if kind:
        are_marks = len(distinct) <= 2 and all(len(label) <= 2 for label in distinct)
        return are_marks or _harmonic_share(labels.cells) < 1
    if any(map(beat_tables.counts_beats, table.columns)) and _harmonic_share(labels.cells) < 0.5:
        return True
    intervals = np.diff(beat_tables.time_column(table).values)
    if len(intervals) < 3 or not np.median(intervals) < 1.5:
        return False
    if {label.upper() for label in distinct} == {"B", "D"}:
        raise table.error(
            "B and D may be chords, or beats and downbeats; name it like song.chords.txt or song.beats.txt"
        )
    return len(distinct) == 1 or (len(distinct) == 2 and _harmonic_share(labels.cells) < 1)


def _chords_or_keys(table: Table, labels: Column, kind: str) -> Annotations:
    filled = [cell for cell in labels.cells if cell]
    if kind not in ("chords", "keys") and _harmonic_share(labels.cells) < 0.5:
        sample = ", ".join(repr(label[:20]) for label in list(dict.fromkeys(filled))[:3])
        raise table.error(
            f"its labels ({sample}) are not chords or keys; if they mark beats, name it like song.beats.txt"
        )
    if kind == "keys" or any(re.match(r"Key\b", cell) for cell in filled):
        return Annotations(keys=span_tables.read(table, labels, _key_parser(filled)))
    if kind != "chords" and _share(filled, chord_symbols.key_label) == 1:
        keys = span_tables.read(table, labels, _key_parser(filled))
        lengths = [key.end - key.start for key in keys if key.label != "N"]
        if lengths and min(lengths) >= _KEY_SECONDS:
            if not any(map(_is_spelled_key, filled)):
                raise table.error(
                    "it may hold keys, or very long chords; name it like song.key.lab or song.chords.lab"
                )
            return Annotations(keys=keys)
    return Annotations(chords=span_tables.read(table, labels, _chord_parser(table, filled)))


def _is_spelled_key(text: str) -> bool:
    """As "A minor" or "Es-Dur" is, and a chord seldom is."""
    return bool(re.search(r"[ :-](m\w{4,}|moll|dur|\w+ian)$", text, re.IGNORECASE)) and len(text.split()) <= 4


def _key_parser(cells: Sequence[str]) -> Callable[[str], str]:
    return functools.partial(chord_symbols.key_label, german=chord_symbols.is_german(cells))


def _chord_parser(table: Table, cells: Sequence[str]) -> Callable[[str], str]:
    """Beside capitals, "a" is A minor. Beside "am" and no capitals, it is A major."""
    marks_minor = any(re.match(r"[A-Ha-h][#b]?[ :]?m(?!aj)", cell) for cell in cells)
    has_capitals = any(re.match("[A-H]", cell) for cell in cells)
    if not marks_minor and not has_capitals and any(re.fullmatch("[a-h][#b]?", cell) for cell in cells):
        raise table.error("chords in lower case may be major or minor; write them like C and Am")
    capital_m = next((cell for cell in cells if re.fullmatch("[A-H][#Bb]?M", cell)), None)
    if capital_m and any(re.fullmatch("[A-H][#b]?", cell) for cell in cells):
        raise table.error(f"{capital_m!r} may be major or minor; write chords like C and Am")
    german = chord_symbols.is_german(cells)
    return functools.partial(chord_symbols.chord_label, german=german, lower_is_minor=not marks_minor)


def _tonics(text: str) -> tuple[Span, ...]:
    """Billboard names the tonic and not the mode. That is taken from the commoner of the two triads on the tonic."""
    keys, end = [], None
    _, *parts = _TONIC.split(text)
    for tonic, chart in zip(parts[-2::-2], parts[::-2], strict=True):
        if times := [float(time) for time in re.findall(r"(?m)^(\d{1,6}(?:\.\d*)?)\s", chart)]:
            qualities = re.findall(rf"(?<!\S){re.escape(tonic)}:(\w*)", chart)
            mode = "min" if sum(its.startswith("min") for its in qualities) > len(qualities) / 2 else "maj"
            if re.fullmatch(r"[A-G][#b]?", tonic):
                label = chord_symbols.key_label(f"{tonic}:{mode}")
                keys.append(Span(times[0], times[-1] if end is None else end, label))
            end = times[0]
    return tuple(span for span in keys[::-1] if span.end > span.start)
