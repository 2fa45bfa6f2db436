"""Reads a file of beats, chords, keys or tags, and tells which it holds by its header, its name and its content."""

import dataclasses
import functools
import math
import re
from collections.abc import Callable, Sequence
from pathlib import Path

import numpy as np

from jaxslots.data import column_names, label_tables, text_tables
from jaxslots.data.annotated import beat_tables, span_tables
from jaxslots.data.label_tables import Column, Table
from jaxslots.errors import JaxslotsError
from jaxslots.io import files
from jaxslots.music import chord_symbols
from jaxslots.music.annotations import Annotations, Span

SUFFIXES = (".lab", ".beats", ".txt", ".csv", ".tsv", ".tags", ".chords", ".key", ".keys", ".downbeats")

# The words by which the name of a file or of its folder says what it holds.
_KINDS = {
    "beats": "beat beats schläge",
    "downbeats": "downbeat downbeats bars measures",
    "chords": "chord chords chordlab akkorde accords acordes accordi",
    "keys": "key keys keylab tonart tonalité tonalidad tonalità",
    "tags": "tag tags genre genres",
    "sections": "segment segments section sections seglab structure",
    "lyrics": "lyrics",
    "onsets": "onsets",
    "pitches": "f0 melody pitch",
    "tempos": "tempo bpm",
}
KIND_OF_WORD = {word: kind for kind, listed in _KINDS.items() for word in column_names.words(listed)}
_TAG_HEADERS = ("tag", "tags", "genre", "genres", "label", "labels")
_TONIC = re.compile(r"#\s*tonic:\s*(\S+)")
_KEY_SECONDS = 15  # Chords seldom last so long, and keys seldom less.


def named_kind(path: Path, song: str = "") -> str:
    """What a file's name or else its folders say that it holds, such as "beats"; or "".

    The words of `song`, the name of the recording, do not count: "Key Largo.lab" holds no keys.
    """
    own, title = column_names.words(path.name), column_names.words(song)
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
    table = label_tables.read(path)
    if not table.columns:
        return Annotations(keys=_lone_key(path, kind))
    if table.named("chord") or table.named("key"):
        return _named_columns(table)
    for role in ("section", "pitch"):
        if (column := table.named(role)) and not (kind or table.named("label") or table.named("beat")):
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


def _tags(path: Path) -> tuple[str, ...]:
    """In a row or a column, with or without a header or an index."""
    rows = [row for row in text_tables.rows(path) if not row.is_comment]
    cells = _tag_cells([[" ".join(row.cells)] if row.spaced else row.cells for row in rows])
    tags = [tag_name(tag) for cell in cells for tag in re.split("[,;]", cell)]
    tags = [tag for tag in tags if tag not in ("", *_TAG_HEADERS) and text_tables.number(tag) is None]
    if not tags:
        raise JaxslotsError(f"{path}: it has no tags")
    return tuple(dict.fromkeys(tags))


def _tag_cells(rows: list[list[str]]) -> list[str]:
    """All of them; or if there is a header such as "genre", those below it."""
    for place, header in enumerate(rows[:-1]):
        if columns := [column for column, name in enumerate(header) if tag_name(name) in _TAG_HEADERS]:
            below = rows[place + 1 :]
            return [
                cell
                for row in below
                for column, cell in enumerate(row)
                if len(header) == 1 or column in columns
            ]
    return [cell for row in rows for cell in row]


def _lone_key(path: Path, kind: str) -> tuple[Span, ...]:
    """Of a file that has no times, and names the key of the whole song."""
    rows = [" ".join(row.cells) for row in text_tables.rows(path) if not row.is_comment]
    if not rows:
        raise JaxslotsError(f"{path}: it is empty")
    is_key = kind == "keys" or column_names.role(rows[0]) == "key" or _is_spelled_key(rows[-1])
    if not is_key or len(rows) > 2:
        raise JaxslotsError(f"{path}: it has no rows of times")
    try:
        return (Span(0.0, math.inf, chord_symbols.key_label(rows[-1], chord_symbols.is_german(rows))),)
    except ValueError as error:
        raise JaxslotsError(f"{path}: {error}") from error


def _named_columns(table: Table) -> Annotations:
    """A header may name several kinds, as in `time,beat,chord`."""
    found = {}
    for kind, role in (("chords", "chord"), ("keys", "key")):
        if column := table.named(role):
            labels = _with_qualities(table, column)
            parse = _key_parser(labels.cells) if role == "key" else _chord_parser(table, labels.cells)
            found[kind] = span_tables.read(table, labels, parse)
    beats = table.named("beat")
    has_beats = beats and beat_tables.counts_beats(beats)
    return Annotations(
        beat_tables.read(table, True) if has_beats else None, found.get("chords"), found.get("keys")
    )


def _with_qualities(table: Table, roots: Column) -> Column:
    """Joins a column of roots to one of qualities or modes on its right, as in `A,minor`."""
    right = table.after(roots)
    if not right or right.role not in ("", "label", roots.role):
        return roots
    qualities = set(right.cells) - {""}
    if not any(re.search("[a-z]", cell, re.IGNORECASE) for cell in qualities):
        if {"mode", "quality", "scale"} & {*column_names.words(right.name)}:
            raise table.error(f"write the column {right.name!r} in words, such as major and minor")
        return roots
    if not all(re.fullmatch(r"[A-Ha-h][#b♯♭]?|[NX]|", cell) for cell in roots.cells):
        return roots
    cells = [
        root if root in ("", "N", "X") else f"{root} {quality}".strip()
        for root, quality in zip(roots.cells, right.cells, strict=True)
    ]
    joined = dataclasses.replace(roots, cells=cells)
    with_quality = dataclasses.replace(roots, cells=[f"C {quality}" for quality in qualities])
    return joined if _harmonic_share(with_quality) >= 0.5 else roots


def _share(cells: Sequence[str], parse: Callable[[str, bool], str]) -> float:
    """Of the different labels among `cells`, those that `parse` accepts."""
    labels = set(cells) - {""}
    german = chord_symbols.is_german(labels)

    def accepted(label: str) -> bool:
        try:
            return bool(parse(label, german))
        except ValueError:
            return False

    return sum(map(accepted, labels)) / len(labels)


def _harmonic_share(column: Column) -> float:
    return max(_share(column.cells, parse) for parse in (chord_symbols.chord_label, chord_symbols.key_label))


def _label_column(table: Table) -> Column | None:
    """The column of text that is most like chords or keys. Isophonics puts the word Key in a column before it."""
    texts = [column for column in table.columns if not column.is_numeric and column.role in ("", "label")]
    if len(texts) > 1 and set(texts[0].cells) <= {"Key", "Silence"}:
        cells = [
            f"{first} {second}".strip() for first, second in zip(texts[0].cells, texts[1].cells, strict=True)
        ]
        return Column("", "label", cells, texts[0].values)
    return max(texts, key=_harmonic_share, default=None)


def _marks_beats(table: Table, labels: Column, kind: str) -> bool:
    """Whether labels such as "B", "beat" or "3|1" are those of beats, and not chords, keys or sections."""
    distinct = set(labels.cells) - {""}
    if kind in ("chords", "keys"):
        return False
    if kind:
        are_marks = len(distinct) <= 2 and all(len(label) <= 2 for label in distinct)
        return are_marks or _harmonic_share(labels) < 1
    if all(column_names.role(label) in ("beat", "downbeat") for label in distinct):
        return True
    if any(map(beat_tables.counts_beats, table.columns)) and _harmonic_share(labels) < 0.5:
        return True
    intervals = np.diff(beat_tables.time_column(table).values)
    if len(intervals) < 3 or not np.median(intervals) < 1.5:
        return False
    if {label.upper() for label in distinct} == {"B", "D"}:
        raise table.error(
            "B and D may be chords, or beats and downbeats; name it like song.chords.txt or song.beats.txt"
        )
    return len(distinct) == 1 or (len(distinct) == 2 and _harmonic_share(labels) < 1)


def _chords_or_keys(table: Table, labels: Column, kind: str) -> Annotations:
    filled = [cell for cell in labels.cells if cell]
    if kind not in ("chords", "keys") and _harmonic_share(labels) < 0.5:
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
    keys = []
    _, *parts = _TONIC.split(text)
    times = [list(map(float, re.findall(r"(?m)^(\d{1,6}(?:\.\d*)?)\s", chart))) for chart in parts[1::2]]
    for number, (tonic, chart) in enumerate(zip(parts[::2], parts[1::2], strict=True)):
        later = [time for own in times[number + 1 :] for time in own]
        qualities = re.findall(rf"(?<!\S){re.escape(tonic)}:(\w*)", chart)
        minor = sum(quality.startswith("min") for quality in qualities) > len(qualities) / 2
        if times[number] and re.fullmatch(r"[A-G][#b]?", tonic):
            label = chord_symbols.key_label(f"{tonic}:{'min' if minor else 'maj'}")
            keys.append(Span(times[number][0], (later or times[number][-1:])[0], label))
    return tuple(span for span in keys if span.end > span.start)
