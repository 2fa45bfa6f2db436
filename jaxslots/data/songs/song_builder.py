"""Songs as stems and notes, stored in blocks of two seconds so that a crop decodes only what it covers."""

import contextlib
import dataclasses
import functools
import hashlib
import json
import sys
from collections.abc import Callable, Iterator, Mapping, Sequence
from concurrent import futures
from pathlib import Path
from typing import Any, ClassVar, Self

import numpy as np
import tensorflow_datasets as tfds
import tqdm

from jaxslots.data import report
from jaxslots.data.builder import OrderedBuilder
from jaxslots.data.pipeline import Example
from jaxslots.data.report import Notice
from jaxslots.data.songs.song import RATE, Song, SongInfo, StoredSongs, blocks, is_stored_as, stored_gain
from jaxslots.data.splits import SPLITS
from jaxslots.devices.cores import usable_cores
from jaxslots.errors import JaxslotsError, check_choice
from jaxslots.io import files, progress

Maker = Callable[[], Song]

# Raise it when a user's files come to be read differently. Prepared data is then compared with its sources again.
READER_VERSION = 2

_MOST_THREADS = 8


class SongBuilder(OrderedBuilder):
    """One split of a collection of songs. Splits are built apart, so that scoring renders no training songs.

    A subclass finds its files in its constructor, and gives `makers`. Readers use `songs`.

    The fingerprint covers the sources' content, and not how they are read. So a subclass that sets
    `reads_user_labels`, and lists the files whose names matter in `interpreted`, has its prepared copies checked.
    A copy from another version of the readers, or from files of other names, is compared with its sources once. If
    it differs, it is prepared again in a folder of its own, under the same fingerprint, so that a run resumes on
    the corrected data.
    """

    unit, shard_size = "song", 16  # A shard's songs may all be in memory at once.
    kept: ClassVar[tuple[str, ...]] = ("_split", "rate")
    rate = RATE
    reads_user_labels: ClassVar[bool] = False
    interpreted: Sequence[Path] = ()
    _reading = ""  # A digest of READER_VERSION and the names of `interpreted`; empty without the sources.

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
        if (stored := self._stored_notices(self._reading)) is not None:
            return stored
        if not self.reads_user_labels or self._reading:
            return []
        advice = "run `jaxslots data` where the sources are, which checks it"
        text = f"{self.root}: an earlier release prepared this {self.name}, and may have misread its labels; {advice}"
        return [Notice(report.WARNING, text)]

    def _stored_notices(self, reading: str) -> list[Notice] | None:
        """From a build or a comparison with that `reading`, or with "", any. None if there has been neither."""
        built = self.info.metadata.get("readings", [])
        shards = len(self.info.splits[self._split].shard_lengths)
        if len(built) == shards and (not reading or set(built) == {reading}):
            return [Notice(*notice) for notice in self.info.metadata["notices"]]
        with contextlib.suppress(ValueError, TypeError, LookupError):
            checked = json.loads(files.read_if_exists(self._home / "checked.json") or b"{}")
            if reading in ("", checked["reading"]):
                return [Notice(*notice) for notice in checked["notices"]]
        return None

    def _choose_folder(self, data_dir: files.PathLike, fingerprint: str) -> str:
        corrected = fingerprint + self._reading
        if not self.reads_user_labels:
            return fingerprint
        if self.is_prepared(data_dir, corrected):
            return corrected
        if not self.is_prepared(data_dir, fingerprint):
            return fingerprint
        copy = self.reopen(data_dir, fingerprint, self.attributes)
        if copy._stored_notices(self._reading) is not None:
            return fingerprint
        print(f"Comparing {copy._home} with its sources", file=sys.stderr)
        with report.collected() as notices, contextlib.ExitStack() as self.held:
            differing = self.first_difference(copy)
        if differing is None:
            with contextlib.suppress(OSError):  # A read-only copy is compared each time.
                files.write_json(copy._home / "checked.json", {"reading": self._reading, "notices": notices})
            return fingerprint
        report.warn(
            f"{differing} is now read differently than when {copy._home.parent} was prepared, so the split is "
            "prepared again, and that folder may be deleted; a model that was trained on it has learned the old reading"
        )
        return corrected

    def first_difference(self, copy: Self) -> str | None:
        """The name of the first song that a prepared copy lacks or holds otherwise than its sources; else None."""
        number = 0
        for maker in progress.bar(self.makers(), "comparing"):
            song, notices = _attempt(maker)
            report.add(*notices)
            if song is None:
                continue
            if number == len(copy.songs) or not copy.holds(number, song):
                return song.name
            number += 1
        return copy.songs.infos[number].name if number < len(copy.songs) else None

    def holds(self, number: int, song: Song) -> bool:
        """Whether the prepared song of that number is `song`."""
        return self.songs.infos[number] == song.info and is_stored_as(song, self.songs.read(number))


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
