"""Songs with annotations: how they are found beside each other, and how they are stored."""

import collections
import dataclasses
import functools
import itertools
import operator
import re
from collections.abc import Callable, Collection, Sequence
from pathlib import Path

from jaxslots import files
from jaxslots.data import sources, text_tables
from jaxslots.data.annotated import annotation_files, replicas
from jaxslots.data.songs.song import Song
from jaxslots.data.songs.song_builder import SongBuilder
from jaxslots.errors import JaxslotsError, warn_once
from jaxslots.music.annotations import Annotations

_RWC_GENRES = {"popular": "pop"}


@dataclasses.dataclass(frozen=True)
class AnnotatedSong(Song):
    annotations: Annotations = dataclasses.field(default_factory=Annotations)


class AnnotatedBuilder(SongBuilder):
    """Its makers give annotated songs. The annotations lie in the index, which is held in memory."""

    kept = (*SongBuilder.kept, "_replicas")
    _replicas: Sequence[
        Sequence[str]
    ] = ()  # The collection and the name of each song that is not to be scored.

    @functools.cached_property
    def annotations(self) -> list[Annotations]:
        """A replica has none. It is stored like any other song, and so has no part in the fingerprint."""
        found = [Annotations.from_json(stored) for stored in self.info.metadata.get("annotations", ())]
        return [
            Annotations(collection=labels.collection)
            if [labels.collection, info["name"]] in self._replicas
            else labels
            for labels, info in zip(found, self._index, strict=True)
        ]

    def choose(
        self, found: Sequence["Labelled"], names: Sequence[str], splits: Sequence[str], split: str
    ) -> list["Labelled"]:
        """The songs of a split, given the stored name and the split of each. Takes note of the replicas."""
        paths = replicas.held_elsewhere([song.path for song in found], splits, split)
        self._replicas = [
            [song.root.name, name] for song, name in zip(found, names, strict=True) if song.path in paths
        ]
        if paths:
            warn_once(
                f"{len(paths)} {split} song(s) are not scored, since another split has the same recording, "
                f"such as {min(paths)}"
            )
        return [song for song, its in zip(found, splits, strict=True) if its == split]

    def record(self, song: Song) -> None:
        assert isinstance(song, AnnotatedSong)
        super().record(song)
        self.info.metadata.setdefault("annotations", []).append(vars(song.annotations))


@dataclasses.dataclass(frozen=True)
class Labelled:
    """A recording or a MIDI file, and the files that are about it."""

    root: Path
    path: Path
    labels: tuple[Path, ...]
    tags: tuple[str, ...] | None  # From a table of the whole collection.

    @property
    def identity(self) -> list[object]:
        return [
            self.root.name,
            self.path.stem,
            self.tags,
            *map(sources.quick_digest, (self.path, *self.labels)),
        ]

    def annotations(self) -> Annotations:
        """Of two files of one kind, the first in order of name counts."""
        found = Annotations(tags=self.tags)
        for path in self.labels:
            found = found.filled(annotation_files.read(path))
        if found == Annotations():
            raise JaxslotsError(f"{self.path}: there is no file of its beats, chords, key or tags")
        return dataclasses.replace(found, collection=self.root.name)


def find(path: str, extra_paths: Sequence[str], suffixes: Collection[str], holding: str) -> list[Labelled]:
    found = []
    for root in sources.folders(path, extra_paths, f"{holding} with annotations"):
        songs, tags = sources.find(root, suffixes), _rwc_tags(root / "metadata.csv")
        labels = _matcher(songs, sources.find(root, annotation_files.SUFFIXES))
        own = [Labelled(root, song, labels(song), tags.get(_plain(song.stem))) for song in songs]
        if not any(song.labels or song.tags for song in own):
            raise JaxslotsError(
                f"{root} has no {holding} with annotations of the same name; see docs/reference/datasets.md"
            )
        found += own
    return found


def _plain(name: str) -> str:
    return re.sub(r"[\W_]", "", name.casefold()) or name


def _matcher(songs: Sequence[Path], labels: Sequence[Path]) -> Callable[[Path], tuple[Path, ...]]:
    """A file is about the song of its name, wherever it lies. Else it is about the song that its folder is named
    after or holds alone, or whose folder and name it ends with. Namesakes go by the folders above them."""
    by_name, by_folder = collections.defaultdict(list), collections.defaultdict(list)
    for song in songs:
        by_name[_plain(song.stem)].append(song)
        by_folder[song.parent].append(song)
    by_album = {_plain(song.parent.name + song.stem): [song] for song in songs}
    about = collections.defaultdict(list)
    for label in labels:
        name = _plain(label.stem)
        choices = (
            by_name.get(name),
            by_name.get(_plain(Path(label.stem).stem)),  # song.chords.lab
            by_name.get(_plain(label.parent.name)),
            by_folder[label.parent] if len(by_folder[label.parent]) == 1 else None,
            *(by_album.get(name[start:]) for start in range(len(name))),
        )
        if namesakes := next(filter(None, choices), None):
            about[max(namesakes, key=functools.partial(_kinship, label))].append(label)
    return lambda song: tuple(about[song])


def _kinship(label: Path, song: Path) -> tuple[int, int]:
    """How many folders they share, counted from the songs upwards and from the top down."""

    def shared(first: Sequence[str], second: Sequence[str]) -> int:
        return len(list(itertools.takewhile(bool, map(operator.eq, first, second))))

    return shared(label.parts[-2::-1], song.parts[-2::-1]), shared(label.parts, song.parts)


def _rwc_tags(path: Path) -> dict[str, tuple[str, ...]]:
    """The genre of each song, from RWC's table if that is what the file is."""
    if not path.is_file() or "CollID" not in files.read_text(path):
        return {}
    tags: dict[str, tuple[str, ...]] = {}
    for _, row in text_tables.records(path, ("collid", "pieceno", "genre")):
        number = re.fullmatch(r"(\d{1,3})(\w?)", row["pieceno"])
        if number and (genre := annotation_files.tag_name(row["genre"])):
            tags[_plain(f"RWC{row['collid']}{number[1]:0>3}{number[2]}")] = (_RWC_GENRES.get(genre, genre),)
    return tags
