"""Songs as stems and notes, stored in blocks of two seconds so that a crop decodes only what it covers."""

import dataclasses
import functools
import hashlib
import json
from collections.abc import Callable, Iterator, Mapping, Sequence
from concurrent import futures
from pathlib import Path
from typing import Any, ClassVar

import numpy as np
import tensorflow_datasets as tfds
import tqdm

from jaxslots.data import report
from jaxslots.data.builder import OrderedBuilder
from jaxslots.data.pipeline import Example
from jaxslots.data.report import Notice
from jaxslots.data.songs.song import Song, SongInfo, StoredSongs, blocks, stored_gain
from jaxslots.data.splits import SPLITS
from jaxslots.devices.cores import usable_cores
from jaxslots.errors import JaxslotsError, check_choice
from jaxslots.io import files
from jaxslots.io.audio import RATE

Maker = Callable[[], Song]

# Raise it when a user's files come to be read differently. They are then prepared again.
READER_VERSION = 2

_MOST_THREADS = 8


class SongBuilder(OrderedBuilder):
    """One split of a collection of songs. Splits are built apart, so that scoring renders no training songs.

    A subclass finds its files in its constructor, and gives `makers`. Readers use `songs`.

    The fingerprint covers the sources' content, and not how they are read. A subclass lists the files whose names
    decide that in `interpreted`. If one is renamed, the split is prepared again in a folder of its own, under the
    same fingerprint, so that a run resumes on the corrected data.
    """

    unit, shard_size = "song", 16  # A shard's songs may all be in memory at once.
    kept: ClassVar[tuple[str, ...]] = ("_split", "rate")
    rate = RATE
    interpreted: Sequence[Path] = ()

    def __init__(self, data_dir: files.PathLike, split: str, identity: Mapping[str, Any]) -> None:
        check_choice("split", split, SPLITS)
        self._split = split
        names = [READER_VERSION, *(file.name for file in self.interpreted)]
        self._reading = hashlib.sha256(json.dumps(names).encode()).hexdigest()[:8]
        super().__init__(data_dir, {"split": split, **identity})

    def makers(self) -> Sequence[Maker]:
        """A function for each song of the split. One that raises JaxslotsError is reported and skipped.

        What is entered into `self.held` stays open until the split is built.
        """
        raise NotImplementedError

    def features(self) -> dict[str, tfds.features.FeatureConnector]:
        dtypes = {"stems": np.int16, "sources": np.int16, "notes": np.float64}
        return {
            name: tfds.features.Tensor(shape=(None,), dtype=dtype, encoding="bytes")
            for name, dtype in dtypes.items()
        }

    @functools.cached_property
    def songs(self) -> StoredSongs:
        """The prepared split, from which any stretch of any song can be read."""
        infos = [SongInfo(**{**info, "instruments": tuple(info["instruments"])}) for info in self._index]
        return StoredSongs(infos, self.split(self._split) if infos else (), self.rate)

    def record(self, song: Song) -> None:
        """Enters a song into the index."""
        self._index.append(dataclasses.asdict(song.info) | {"gain": stored_gain(song)})

    @property
    def _index(self) -> list[dict[str, Any]]:
        return self.info.metadata.setdefault("songs", [])

    def _shard_iterators_per_split(self, dl_manager: Any) -> dict[str, list[Callable[[], Any]]]:
        with report.collected(show_after=True) as notices:
            makers = self.makers()
        self._threads = futures.ThreadPoolExecutor(min(usable_cores(), _MOST_THREADS))
        self.held.callback(self._threads.shutdown, cancel_futures=True)
        shards: list[Callable[[], Any]] = [
            functools.partial(self._shard, makers[start : start + self.shard_size], () if start else notices)
            for start in range(0, max(len(makers), 1), self.shard_size)
        ]
        return {self._split: shards}

    def _shard(self, makers: Sequence[Maker], earlier: Sequence[Notice]) -> Iterator[tuple[int, Example]]:
        self.info.metadata.update(readings=[self._reading], notices=list(earlier))
        made = self._threads.map(_attempt, makers)
        for song, notices in tqdm.tqdm(
            made, self._split, len(makers), leave=False, unit=self.unit, disable=None
        ):
            report.show(notices)
            self.info.metadata["notices"] += notices
            if song is not None:
                self.record(song)
                yield from enumerate(blocks(song))

    def notices(self) -> list[Notice]:
        return [Notice(*notice) for notice in self.info.metadata.get("notices", ())]

    def _choose_folder(self, data_dir: files.PathLike, fingerprint: str) -> str:
        renamed = fingerprint + self._reading
        if self.is_prepared(data_dir, renamed):
            return renamed
        if not self.interpreted or not self.is_prepared(data_dir, fingerprint):
            return fingerprint
        readings = self.reopen(data_dir, fingerprint, self.attributes).info.metadata.get("readings", ())
        return fingerprint if {*readings} <= {self._reading} else renamed


def _attempt(maker: Maker) -> tuple[Song | None, list[Notice]]:
    """A song and what its maker reported; or None, and the reason."""
    with report.collected() as notices:
        try:
            song = maker()
            if song.info.samples < song.rate // 10 or not any(stem.any() for stem in song.stems.values()):
                raise JaxslotsError(f"{song.name}: it makes no sound")
        except JaxslotsError as error:
            report.skip(error)
            return None, [notice for notice in notices if notice.kind == report.SKIPPED]
    return song, notices
