"""Speech is stored as songs are: an utterance is a song of one stem, and a mixture has a stem for each voice."""

import re
from collections.abc import Iterable, Mapping, Sequence
from pathlib import Path
from typing import NamedTuple

from jaxslots.data import report, sources
from jaxslots.data.builder import Identity
from jaxslots.data.songs.song import Song, read_stems
from jaxslots.data.songs.song_builder import SongBuilder
from jaxslots.errors import JaxslotsError
from jaxslots.io import text_tables

_DIGEST_BYTES = 1 << 11  # A corpus has a hundred thousand files, and each start looks at all of them.
_SEXES = {"f": "F", "female": "F", "m": "M", "male": "M"}
_TABLE_DEPTH = 4  # How far above the audio a table of speakers may lie.


class Recording(NamedTuple):
    """The files of one utterance, or of the voices of one fixed mixture."""

    speakers: tuple[str, ...]
    paths: tuple[Path, ...]  # One for each speaker.

    @property
    def name(self) -> str:
        return "/".join([*self.speakers, self.paths[0].name])


def speakers_of(name: str) -> list[str]:
    """Of a stored recording."""
    return name.split("/")[:-1]


class SpeechBuilder(SongBuilder):
    """A split of recordings of speech, each stored as a song with a stem for each speaker."""

    unit, shard_size = "recording", 256
    kept = (*SongBuilder.kept, "sexes")

    def take(self, recordings: Sequence[Recording], sexes: Mapping[str, str]) -> Identity:
        """For `find`. `sexes` has "F" or "M" for the speakers of whom it is known. Only a manifest stores it."""
        self.items, self.read, self.sexes = recordings, _read, sexes
        content = [
            (recording.name, [sources.quick_digest(path, _DIGEST_BYTES) for path in recording.paths])
            for recording in recordings
        ]
        return {"recordings": content}


def _read(recording: Recording) -> Song:
    return Song(recording.name, read_stems(list(enumerate(recording.paths))), None)


def read_sexes(folders: Iterable[Path]) -> dict[str, str]:
    """From LibriSpeech's SPEAKERS.TXT and LibriMix's *_info.csv, in or a little above these folders."""
    sexes: dict[str, str] = {}
    for folder in sorted({above for start in folders for above in (start, *start.parents)[:_TABLE_DEPTH]}):
        if (table := folder / "SPEAKERS.TXT").is_file():
            sexes |= _librispeech_sexes(table)
        for table in sorted(folder.glob("metadata/Libri?Mix/*_info.csv")):
            try:
                records = text_tables.records(table, ("speaker_1_id", "speaker_1_sex"))
            except JaxslotsError as error:  # Only some of the scores need it.
                report.skip(error)
                continue
            sexes |= {
                text_tables.identifier(speaker): cells.get(column.replace("_id", "_sex"), "")
                for _, cells in records
                for column, speaker in cells.items()
                if re.fullmatch(r"speaker_\d+_id", column)
            }
    return {speaker: _SEXES[sex.casefold()] for speaker, sex in sexes.items() if sex.casefold() in _SEXES}


def _librispeech_sexes(table: Path) -> dict[str, str]:
    """By the header, or else from the first two columns. Names there may hold the separator."""
    sexes, speaker, sex = {}, 0, 1
    for row in text_tables.rows(table, comment=";"):
        names = [text_tables.column_name(cell) for cell in row.cells]
        if "id" in names and "sex" in names:
            speaker, sex = names.index("id"), names.index("sex")
        elif max(speaker, sex) < len(row.cells):
            sexes[text_tables.identifier(row.cells[speaker])] = row.cells[sex]
    return sexes
