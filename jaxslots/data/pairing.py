"""Finds the recording that each MIDI file or file of labels belongs to."""

import collections
import itertools
import operator
import re
import unicodedata
from collections.abc import Collection, Iterator, Sequence
from pathlib import Path

from jaxslots.data import report
from jaxslots.io import text_tables
from jaxslots.music.names import without_accents

_Index = dict[tuple[str, object], list[Path]]  # Recordings, by each way of naming them.

# Folders and words in names that tell a kind of file, and not a song.
_FILE_KINDS = frozenset(
    "audio wav wavs flac mp3 recording recordings stems tracks midi mid midis labels annotations".split()  # noqa: SIM905
)


def song_folder(folder: Path) -> Path:
    """The folder itself, or the one above `stems`, `MIDI` and the like."""
    return folder.parent if folder.name.casefold() in _FILE_KINDS else folder


def plain(name: str) -> str:
    """Without case and punctuation."""
    return re.sub(r"[\W_]", "", _folded(name)) or name


def _folded(name: str) -> str:
    return unicodedata.normalize("NFC", name).casefold()


def pair(
    recordings: Sequence[Path], labels: Sequence[Path], kinds: Collection[str] = ()
) -> dict[Path, list[Path]]:
    """Each recording's files among `labels`, the closest match first. Those of no recording are reported.

    A file belongs to the recording of its name, wherever that lies. Words such as "midi", and `kinds`, may stand
    before or after the name. Else it belongs to the recording that its folder is named after or holds alone, or
    whose folder and name it ends with. Among recordings of one name, the folders above them decide.
    """
    kinds, matches = {*kinds, *_FILE_KINDS}, collections.defaultdict(list)
    by: _Index = collections.defaultdict(list)
    for path in recordings:
        by["name", _folded(path.stem)].append(path)
        by["plain", plain(path.stem)].append(path)
        by["title", _title(path, kinds)].append(path)
        by["folder", path.parent].append(path)
        by["album", plain(path.parent.name + path.stem)].append(path)
    for label in labels:
        rule, candidates = next((its for its in enumerate(_rules(by, label, kinds)) if its[1]), (0, []))
        nearness = {recording: _shared_folders(label, recording) for recording in candidates}
        nearest = max(nearness.values(), default=(0, 0))
        match [recording for recording in candidates if nearness[recording] == nearest]:
            case []:
                report.skip(f"{label}: there is no recording of that name")
            case [recording]:
                matches[recording].append((rule, [-count for count in nearest], label))
            case [first, second, *_]:
                report.skip(f"{label}: it may belong to {first} or to {second}; put it beside the right one")
    return {recording: [label for *_, label in sorted(matches[recording])] for recording in recordings}


def _title(path: Path, kinds: Collection[str]) -> str:
    return "".join(word for word in text_tables.words(without_accents(path.stem)) if word not in kinds)


def _rules(by: _Index, label: Path, kinds: Collection[str]) -> Iterator[list[Path]]:
    """The recordings that each rule finds, from the surest rule on."""
    name, shorter = plain(label.stem), Path(label.stem).stem  # As of song.chords.lab.
    yield by["name", _folded(label.stem)]
    yield [] if by["plain", name] else by["name", _folded(shorter)]
    yield by["plain", name]
    yield by["plain", plain(shorter)]
    words = re.findall(r"[^\W_]+", _folded(label.stem))
    for rest, kind in ((words[:-1], words[-1:]), (words[1:], words[:1])):  # As of "Key Largo - chords".
        yield by["plain", "".join(rest)] if kind and kind[0] in kinds else []
    yield by["title", title] if (title := _title(label, kinds)) else []
    yield by["plain", plain(label.parent.name)]
    yield beside if len(beside := by["folder", label.parent]) == 1 else []
    yield by["plain", plain(song_folder(label.parent).name)]
    for start in range(len(name)):
        yield by.get(("album", name[start:]), [])


def _shared_folders(label: Path, recording: Path) -> tuple[int, int]:
    """How many folders they share: counted from the files upwards, past those such as `audio`, and from the top."""

    def shared(first: Sequence[str], second: Sequence[str]) -> int:
        return len(list(itertools.takewhile(bool, map(operator.eq, first, second))))

    def upwards(path: Path) -> list[str]:
        return [name for name in path.parts[-2::-1] if name.casefold() not in _FILE_KINDS]

    return shared(upwards(label), upwards(recording)), shared(label.parts, recording.parts)


def first_of(recording: Path, matches: Sequence[Path]) -> list[Path]:
    """The closest match alone, for a recording that takes one file. The others are reported."""
    for other in matches[1:]:
        report.skip(f"{other}: {recording} is paired with {matches[0]}")
    return list(matches[:1])
