"""The notes that a transcriber finds in each song of a data set, kept so that it runs once."""

import functools
from collections.abc import Callable, Iterator, Sequence
from typing import ClassVar

import grain
import numpy as np
import tqdm

from jaxslots.data.builder import Metadata, PreparedDataset, Shard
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
        starts = range(0, len(self._songs), _SHARD_SIZE)
        return {_SPLIT: [functools.partial(self._shard, start) for start in starts]}

    def _shard(self, start: int, metadata: Metadata) -> Iterator[Example]:
        numbers = range(len(self._songs))[start : start + _SHARD_SIZE]
        for number in tqdm.tqdm(numbers, "transcribing", unit="song", disable=None, leave=False):
            yield {"notes": notes_to_record(self._transcribe(self._songs.read(number)))}
