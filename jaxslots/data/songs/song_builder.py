"""Songs as stems and notes, stored in blocks of two seconds so that a crop decodes only what it covers."""

import dataclasses
import functools
import hashlib
import sys
from collections.abc import Callable, Iterator, Mapping, Sequence
from concurrent import futures
from typing import Any, ClassVar

import numpy as np
import tensorflow_datasets as tfds
import tqdm

from jaxslots import files
from jaxslots.cores import usable_cores
from jaxslots.data.builder import OrderedBuilder
from jaxslots.data.pipeline import Example
from jaxslots.data.songs.song import RATE, SPLITS, Song, SongInfo, StoredSongs, blocks, stored_gain
from jaxslots.errors import JaxslotsError, check_choice

Maker = Callable[[], Song]

_MOST_THREADS = 8


class SongBuilder(OrderedBuilder):
    """One split of a collection of songs. Splits are built apart, so that scoring renders no training songs."""

    unit, shard_size = "song", 16  # A shard's songs may all be in memory at once.
    kept: ClassVar[tuple[str, ...]] = ("_split", "rate")
    rate = RATE

    def __init__(self, data_dir: files.PathLike, split: str, identity: Mapping[str, Any]) -> None:
        check_choice("split", split, SPLITS)
        self._split = split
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
        infos = [SongInfo(**{**info, "instruments": tuple(info["instruments"])}) for info in self._index]
        return StoredSongs(infos, self.split(self._split) if infos else (), self.rate)

    def record(self, song: Song) -> None:
        self._index.append(dataclasses.asdict(song.info) | {"gain": stored_gain(song)})

    @property
    def _index(self) -> list[dict[str, Any]]:
        return self.info.metadata.setdefault("songs", [])

    def _shard_iterators_per_split(self, dl_manager: Any) -> dict[str, list[Callable[[], Any]]]:
        makers = self.makers()
        self._threads = futures.ThreadPoolExecutor(min(usable_cores(), _MOST_THREADS))
        self.held.callback(self._threads.shutdown, cancel_futures=True)
        starts = range(0, max(len(makers), 1), self.shard_size)
        return {
            self._split: [functools.partial(self._shard, makers[i : i + self.shard_size]) for i in starts]
        }

    def _shard(self, makers: Sequence[Maker]) -> Iterator[tuple[int, Example]]:
        songs = self._threads.map(_attempt, makers)
        for song in tqdm.tqdm(songs, self._split, len(makers), leave=False, unit=self.unit, disable=None):
            if isinstance(song, JaxslotsError):
                report_skipped(song)
                continue
            self.record(song)
            yield from enumerate(blocks(song))


def _attempt(maker: Maker) -> Song | JaxslotsError:
    try:
        song = maker()
    except JaxslotsError as error:
        return error
    if song.info.samples < song.rate // 10 or not any(stem.any() for stem in song.stems.values()):
        return JaxslotsError(f"{song.name}: it makes no sound")
    return song


def report_skipped(error: JaxslotsError) -> None:
    tqdm.tqdm.write(f"Skipped {error}".encode(errors="replace").decode(), file=sys.stderr)


def name_hash(name: str) -> int:
    return int.from_bytes(hashlib.sha256(name.casefold().encode(errors="replace")).digest()[:8])


def split_by_folder(names: Sequence[str], held_out: Sequence[float]) -> list[str]:
    """A song that lies in a folder named after a split belongs to it. The others go by `split_by_name`."""
    given = [next((part for part in name.split("/") if part in SPLITS), "") for name in names]
    dealt = iter(split_by_name([name for name, its in zip(names, given, strict=True) if not its], held_out))
    return [its or next(dealt) for its in given]


def split_by_name(names: Sequence[str], held_out: Sequence[float], least: int = 1) -> list[str]:
    """The split of each song. `held_out` are the shares of validation and test.

    A song's name alone decides, so it stays in its split whatever joins it. The exception is a collection so
    small that a split would get under `least` names: that one is dealt out.
    """
    if len(held_out) != 2 or min(held_out) < 0 or sum(held_out) > 1:
        raise JaxslotsError(f"data.held_out takes the shares of validation and test, not {held_out}")
    shares = dict(zip(SPLITS, (1 - sum(held_out), *held_out), strict=True))
    places = {name: name_hash(name) / 2**64 for name in names}
    splits = {
        name: "test" if at < shares["test"] else "validation" if at < sum(held_out) else "train"
        for name, at in places.items()
    }
    wanted = [split for split in ("train", "test", "validation") if shares[split] > 0]
    if names and min(map(list(splits.values()).count, wanted)) < least:
        dealt: list[str] = []
        for split in wanted[1:]:
            count = min(max(least, round(shares[split] * len(places))), len(places) - len(dealt) - least)
            dealt += [split] * (count if count >= least else 0)
        dealt += wanted[:1] * (len(places) - len(dealt))
        splits = dict(zip(sorted(places, key=places.__getitem__), dealt, strict=True))
    return [splits[name] for name in names]
