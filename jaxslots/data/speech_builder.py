"""Speech is stored as songs are: an utterance is a song of one stem, and a mixture has a stem for each voice."""

import csv
import functools
from collections.abc import Iterable, Mapping, Sequence
from pathlib import Path
from typing import Any, NamedTuple

from jaxslots import files
from jaxslots.data import sources
from jaxslots.data.song import Song, read_stems
from jaxslots.data.song_builder import Maker, SongBuilder

_DIGEST_BYTES = 1 << 11  # A corpus has a hundred thousand files, and each start looks at all of them.
_TABLE_DEPTH = 4  # How far above the audio a table of speakers may lie.


class Recording(NamedTuple):
    speakers: tuple[str, ...]
    paths: tuple[Path, ...]  # One for each speaker.

    @property
    def name(self) -> str:
        return "/".join([*self.speakers, self.paths[0].name])


def speakers_of(name: str) -> list[str]:
    """Of a stored recording."""
    return name.split("/")[:-1]


class SpeechBuilder(SongBuilder):
    unit, shard_size = "recording", 256

    def __init__(
        self, data_dir: files.PathLike, split: str, recordings: Sequence[Recording], sexes: Mapping[str, str]
    ) -> None:
        """`sexes` has "F" or "M" for the speakers of whom it is known. It is not stored."""
        self._recordings, self.sexes = recordings, sexes
        content: list[Any] = [
            (recording.name, [sources.quick_digest(path, _DIGEST_BYTES) for path in recording.paths])
            for recording in recordings
        ]
        super().__init__(data_dir, split, {"recordings": content})

    def makers(self) -> Sequence[Maker]:
        return [functools.partial(_read, recording) for recording in self._recordings]


def _read(recording: Recording) -> Song:
    return Song(recording.name, read_stems(list(enumerate(recording.paths))), None)


def read_sexes(folders: Iterable[Path]) -> dict[str, str]:
    """From LibriSpeech's SPEAKERS.TXT and LibriMix's *_info.csv, in or a little above these folders."""
    sexes: dict[str, str] = {}
    for folder in sorted({above for start in folders for above in (start, *start.parents)[:_TABLE_DEPTH]}):
        if (table := folder / "SPEAKERS.TXT").is_file():
            rows = ([cell.strip() for cell in line.split("|")] for line in _lines(table))
            sexes |= {row[0]: row[1].upper() for row in rows if len(row) > 1}
        for table in sorted(folder.glob("metadata/Libri?Mix/*_info.csv")):
            for row in csv.DictReader(_lines(table)):
                sexes |= {
                    (speaker or "").removesuffix(".0"): row.get(column.replace("_ID", "_sex"), "")
                    for column, speaker in row.items()
                    if column and column.startswith("speaker_") and column.endswith("_ID")
                }
    return {speaker: sex for speaker, sex in sexes.items() if sex in ("F", "M")}


def _lines(table: Path) -> list[str]:
    return files.read_text(table).splitlines()
