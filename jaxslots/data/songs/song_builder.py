"""Songs as stems and notes, stored in blocks of two seconds so that a crop decodes only what it covers."""

import bisect
import collections
import dataclasses
import functools
import hashlib
import itertools
import json
from collections.abc import Callable, Iterator, Mapping, Sequence
from concurrent import futures
from pathlib import Path
from typing import Any, ClassVar

import numpy as np
import tqdm

from jaxslots.data import report
from jaxslots.data.builder import INDEX, Metadata, PreparedDataset, Shard, in_shards, read_metadata
from jaxslots.data.manifests import Request
from jaxslots.data.pipeline import Example
from jaxslots.data.rendering import Renderer
from jaxslots.data.songs.song import BLOCK, Song, SongInfo, StoredSongs, blocks, stored_gain
from jaxslots.data.tape import Pcm
from jaxslots.devices.cores import usable_cores
from jaxslots.errors import JaxslotsError
from jaxslots.io.audio import MAX_HOURS, SAMPLE_RATES
from jaxslots.music import note_table
from jaxslots.music.instruments import INSTRUMENTS, NO_INSTRUMENT, OTHER

# Raise it when a user's files come to be read differently. They are then prepared again.
READER_VERSION = 2

_MOST_THREADS = 8
_SOURCES = {*range(NO_INSTRUMENT, OTHER + 1)}


class SongBuilder(PreparedDataset):
    """One split of a collection of songs. Splits are built apart, so that scoring renders no training songs.

    In `find`, a subclass sets `items` and `read`, which makes a song of each. Readers use `songs`.

    The fingerprint covers the sources' content, and not how they are read. A subclass lists the files whose names
    decide that in `interpreted`. If one is renamed, the split is prepared again in a folder of its own, under the
    same fingerprint, so that a run resumes on the corrected data.
    """

    unit, shard_size = "song", 16  # A shard's songs may all be in memory at once.
    channels = 1
    kept: ClassVar[tuple[str, ...]] = ("_split", "rate")
    arrays: ClassVar = {"stems": (None, np.int16), "sources": (None, np.int16), "notes": (None, np.float64)}
    sound = "stems"
    items: Sequence[Any]
    read: Callable[[Any], Song]  # If it raises JaxslotsError, the item is reported and skipped.
    interpreted: Sequence[Path] = ()
    renderer: Renderer | None = None  # Of a subclass that plays MIDI files.

    def begin(self) -> None:
        """Loads what `read` needs. It is called only for a build, so it may fill `self.held`."""
        if self.renderer:
            self.renderer.open(self.held)

    @functools.cached_property
    def songs(self) -> StoredSongs:
        """The prepared split, from which any stretch of any song can be read."""
        return StoredSongs(
            self._infos, self.split(self._split) if self._infos else (), self.rate, self.channels
        )

    @functools.cached_property
    def _infos(self) -> list[SongInfo]:
        return [
            SongInfo(**{**its, "instruments": tuple(its["instruments"])}) for its in self.metadata["songs"]
        ]

    def tracks(self, records: Sequence[Example], first: int) -> list[list[Pcm]]:
        """Each stem of each song, less the blocks in which it is silent and the padding after the song's end."""
        tracks, starts = collections.defaultdict(list), self._starts
        for number, record in enumerate(records, first):
            song = bisect.bisect(starts, number) - 1
            left = self._infos[song].samples - (number - starts[song]) * BLOCK
            stems = record["stems"].reshape(-1, self.channels, BLOCK)
            for source, stem in zip(record["sources"].tolist(), stems, strict=True):
                tracks[song, source].append(stem[:, :left])
        return list(tracks.values())

    @functools.cached_property
    def _starts(self) -> list[int]:
        """The number of each song's first record, and then the number of records."""
        return [0, *itertools.accumulate(-(-song.samples // BLOCK) for song in self._infos)]

    def check_restored(self, request: Request, counts: Mapping[str, int]) -> None:
        super().check_restored(request, counts)
        if counts != {self._split: self._starts[-1]} or self.rate != request.settings.get("rate", self.rate):
            raise ValueError(f"its records of {self.name} are not those of its songs")
        longest = MAX_HOURS * 3600 * self.rate
        if self.rate not in SAMPLE_RATES or not all(0 < song.samples <= longest for song in self._infos):
            raise ValueError(f"a sample rate or a length in its {self.name} is impossible")
        if not all({*its.instruments} <= _SOURCES and its.gain > 0 for its in self._infos):
            raise ValueError(f"an instrument or a gain in its {self.name} is impossible")

    def check_record(self, record: Example) -> None:
        notes = record["notes"].reshape(len(note_table.FIELDS), -1)
        is_known = {*record["sources"]} <= _SOURCES and {*notes[-1]} <= {*range(len(INSTRUMENTS))}
        if not is_known or not np.isfinite(notes).all():
            raise ValueError(f"a stem or a note in its {self.name} is impossible")

    def record(self, song: Song, metadata: Metadata) -> None:
        """Enters a song into the index."""
        metadata["songs"].append(dataclasses.asdict(song.info) | {"gain": stored_gain(song)})

    def shards(self) -> dict[str, list[Shard]]:
        self.begin()
        self._threads = futures.ThreadPoolExecutor(min(usable_cores(), _MOST_THREADS))
        self.held.callback(self._threads.shutdown, cancel_futures=True)
        return {self._split: in_shards(self._shard, self.items, self.shard_size)}

    def _shard(self, items: Sequence[Any], metadata: Metadata) -> Iterator[Example]:
        metadata["readings"].append(self._reading)
        made = self._threads.map(functools.partial(_attempt, self.read), items)
        for song, notices in tqdm.tqdm(made, self._split, len(items), False, unit=self.unit, disable=None):
            report.show(notices)
            metadata["notices"] += notices
            if song is not None:
                self.record(song, metadata)
                yield from blocks(song)

    def _choose_folder(self, fingerprint: str) -> str:
        names = [READER_VERSION, *(file.name for file in self.interpreted)]
        self._reading = hashlib.sha256(json.dumps(names).encode()).hexdigest()[:8]
        renamed = fingerprint + self._reading
        readings = read_metadata(self._folder(fingerprint))["readings"] if self.interpreted else []
        is_stale = bool({*readings} - {self._reading})
        return renamed if is_stale or (self._folder(renamed) / INDEX).exists() else fingerprint


def _attempt(read: Callable[[Any], Song], item: Any) -> tuple[Song | None, list[report.Notice]]:
    """A song and what was reported of it; or None, and the reason."""
    with report.collected() as notices, report.skipping():
        song = read(item)
        if song.info.samples < song.rate // 10 or not any(stem.any() for stem in song.stems.values()):
            raise JaxslotsError(f"{song.name}: it makes no sound")
        return song, notices
    return None, [notice for notice in notices if notice.kind == report.SKIPPED]
