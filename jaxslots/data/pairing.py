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
    index = _Index(recordings, {*kinds, *_FILE_KINDS})
    matches = collections.defaultdict(list)
    for label in labels:
        rule, candidates = next((found for found in enumerate(index.candidates(label)) if found[1]), (0, []))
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


class _Index:
    def __init__(self, recordings: Sequence[Path], kinds: Collection[str]) -> None:
        self._kinds = kinds
        self._by: dict[tuple[str, object], list[Path]] = collections.defaultdict(list)
        for path in recordings:
            keys = {
                "name": _folded(path.stem),
                "plain": plain(path.stem),
                "title": self._title(path),
                "folder": path.parent,
                "album": plain(path.parent.name + path.stem),
            }
            for key in keys.items():
                self._by[key].append(path)

    def _title(self, path: Path) -> str:
        return "".join(
            word for word in text_tables.words(without_accents(path.stem)) if word not in self._kinds
        )

    def candidates(self, label: Path) -> Iterator[list[Path]]:
        """The recordings that each rule finds, from the surest rule on."""
        name, shorter = plain(label.stem), Path(label.stem).stem  # As of song.chords.lab.
        yield self._by["name", _folded(label.stem)]
        yield [] if self._by["plain", name] else self._by["name", _folded(shorter)]
        yield self._by["plain", name]
        yield self._by["plain", plain(shorter)]
        words = re.findall(r"[^\W_]+", _folded(label.stem))
        for rest, kind in ((words[:-1], words[-1:]), (words[1:], words[:1])):  # As of "Key Largo - chords".
            yield self._by["plain", "".join(rest)] if kind and kind[0] in self._kinds else []
        yield self._by["title", title] if (title := self._title(label)) else []
        yield self._by["plain", plain(label.parent.name)]
        yield self._alone_in(label.parent)
        yield self._by["plain", plain(song_folder(label.parent).name)]
        for start in range(len(name)):
            yield self._by.get(("album", name[start:]), [])

    def _alone_in(self, folder: Path) -> list[Path]:
        held = self._by["folder", folder]
        return held if len(held) == 1 else []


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
