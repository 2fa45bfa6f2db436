"""The notes that a transcriber finds in each song of a data set, kept so that it runs once."""

import functools
from collections.abc import Callable, Iterator, Sequence
from typing import ClassVar

import grain
import numpy as np
import tqdm

from jaxslots.data.builder import Metadata, PreparedDataset, Shard, in_shards
from jaxslots.data.pipeline import Example
from jaxslots.data.songs.song import Song, notes_of_record, notes_to_record
from jaxslots.data.songs.song_builder import SongBuilder
from jaxslots.io import files
from jaxslots.music.note_table import NoteTable

_SPLIT, _SHARD_SIZE = "notes", 64


class Transcribed(PreparedDataset):
    """A table of predicted notes for each song, in the songs' order."""

    arrays: ClassVar = {"notes": (None, np.float64)}

    def __init__(
        self,
        data_dir: files.PathLike,
        source: SongBuilder,
        transcribe: Callable[[Song], NoteTable],
        digest: str,
    ) -> None:
        """`digest` changes whenever the transcriber does."""
        self._songs, self._transcribe = source.songs, transcribe
        super().__init__(data_dir, songs=source.folder_name, transcriber=digest)

    @functools.cached_property
    def notes(self) -> Sequence[NoteTable]:
        return grain.MapDataset.source(self.split(_SPLIT)).map(notes_of_record)

    def shards(self) -> dict[str, list[Shard]]:
        return {_SPLIT: in_shards(self._shard, range(len(self._songs)), _SHARD_SIZE)}

    def _shard(self, numbers: range, metadata: Metadata) -> Iterator[Example]:
        for number in tqdm.tqdm(numbers, "transcribing", unit="song", disable=None, leave=False):
            yield {"notes": notes_to_record(self._transcribe(self._songs.read(number)))}
