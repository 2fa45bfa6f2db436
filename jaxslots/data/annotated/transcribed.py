"""The notes that a transcriber finds in each song of a data set, kept so that it runs once."""

import functools
from collections.abc import Callable, Iterator, Sequence
from typing import Any

import numpy as np
import tensorflow_datasets as tfds
import tqdm

from jaxslots.data.builder import OrderedBuilder
from jaxslots.data.pipeline import Example
from jaxslots.data.songs.song import Song
from jaxslots.data.songs.song_builder import SongBuilder
from jaxslots.io import files
from jaxslots.music import note_table
from jaxslots.music.note_table import NoteTable

_SPLIT, _SHARD_SIZE = "notes", 64


class Transcribed(OrderedBuilder):
    """A table of predicted notes for each song, in the songs' order."""

    def __init__(
        self,
        data_dir: files.PathLike,
        source: SongBuilder,
        transcribe: Callable[[Song], NoteTable],
        digest: str,
    ) -> None:
        """`digest` changes whenever the transcriber does."""
        self._songs, self._transcribe = source.songs, transcribe
        super().__init__(data_dir, {"songs": source.folder_name, "transcriber": digest})

    def features(self) -> dict[str, tfds.features.FeatureConnector]:
        return {"notes": tfds.features.Tensor(shape=(None,), dtype=np.float64, encoding="bytes")}

    @functools.cached_property
    def notes(self) -> Sequence[NoteTable]:
        return _Tables(self.split(_SPLIT))

    def _shard_iterators_per_split(self, dl_manager: Any) -> dict[str, list[Callable[[], Any]]]:
        numbers = range(len(self._songs))
        return {
            _SPLIT: [
                functools.partial(self._shard, numbers[i : i + _SHARD_SIZE]) for i in numbers[::_SHARD_SIZE]
            ]
        }

    def _shard(self, numbers: range) -> Iterator[tuple[int, Example]]:
        for number in tqdm.tqdm(numbers, "transcribing", unit="song", disable=None, leave=False):
            notes = self._transcribe(self._songs.read(number))
            yield number, {"notes": np.concatenate([notes[name] for name in note_table.FIELDS])}


class _Tables(Sequence):
    def __init__(self, records: Sequence[Example]) -> None:
        self._records = records

    def __len__(self) -> int:
        return len(self._records)

    def __getitem__(self, index: int) -> NoteTable:  # type: ignore[override]
        return note_table.table(*self._records[index]["notes"].reshape(len(note_table.FIELDS), -1))
