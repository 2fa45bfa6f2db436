"""Songs with annotations: how they are found beside each other, and how they are stored."""

import dataclasses
import functools
import re
from collections.abc import Callable, Mapping, Sequence
from pathlib import Path

import numpy as np

from jaxslots.data import pairing, report, sources
from jaxslots.data.annotated import annotation_files
from jaxslots.data.builder import Metadata
from jaxslots.data.manifests import Request
from jaxslots.data.songs.song import Song
from jaxslots.data.songs.song_builder import SongBuilder
from jaxslots.data.splits import members
from jaxslots.errors import JaxslotsError
from jaxslots.io import files, text_tables
from jaxslots.music.annotations import Annotations, Beat, classes_at

_RWC_GENRES = {"popular": "pop"}
_UNREAD_SUFFIXES = (".xlsx", ".xls", ".ods", ".numbers", ".jams", ".svl", ".sv", ".aup", ".aup3")
# Replicas found by Bob Sturm, and listed in CPJKU/BallroomAnnotations. Nine pairs differ in their bytes.
_BALLROOM = {
    "Albums-Chrisanne2-12": "Albums-AnaBelen_Veneo-11",
    "Albums-Fire-09": "Albums-Fire-08",
    "Albums-Latin_Jam2-13": "Albums-Latin_Jam2-05",
    "Media-104705": "Albums-Secret_Garden-01",
    "Albums-AnaBelen_Veneo-15": "Albums-AnaBelen_Veneo-03",
    "Albums-Ballroom_Magic-18": "Albums-Ballroom_Magic-03",
    "Albums-Latin_Jam-13": "Albums-Latin_Jam-04",
    "Albums-Latin_Jam-14": "Albums-Latin_Jam-08",
    "Albums-Latin_Jam-15": "Albums-Latin_Jam-06",
    "Albums-Latin_Jam2-14": "Albums-Latin_Jam2-02",
    "Albums-Latin_Jam2-15": "Albums-Latin_Jam2-07",
    "Media-103414": "Albums-Latin_Jam3-02",
    "Media-103415": "Media-103402",
}
# The splits in which a replica outranks a split's own copy. Training never changes, so that a run resumes.
_OUTRANKED_BY = {"test": ("train",), "validation": ("train", "test")}


@dataclasses.dataclass(frozen=True)
class AnnotatedSong(Song):
    """A song with its beats, chords, keys and tags."""

    annotations: Annotations = dataclasses.field(default_factory=Annotations, kw_only=True)
    is_dry: bool = dataclasses.field(default=False, kw_only=True)  # Training is to give it a room and noise.


class AnnotatedBuilder(SongBuilder):
    """Its `read` gives annotated songs. The annotations lie in the index, which is held in memory."""

    kept = (*SongBuilder.kept, "_replicas")
    # The collection and the name of each song that is not to be scored.
    _replicas: Sequence[Sequence[str]] = ()

    @functools.cached_property
    def annotations(self) -> list[Annotations]:
        """Of each of `songs`. A replica has none; it is stored like any other, and so leaves the fingerprint alone."""
        stored = map(Annotations.from_json, self.metadata["annotations"])
        return [
            Annotations(collection=labels.collection)
            if [labels.collection, info["name"]] in self._replicas
            else labels
            for labels, info in zip(stored, self.metadata["songs"], strict=True)
        ]

    @property
    def dry(self) -> list[bool]:
        """Of each of `songs`. Those that an earlier release prepared have their rooms in them, and no such list."""
        stored, count = self.metadata["dry"], len(self.metadata["songs"])
        return [*map(bool, stored)] if len(stored) == count else [False] * count

    def check_restored(self, request: Request, counts: Mapping[str, int]) -> None:
        super().check_restored(request, counts)
        for labels in self.annotations:  # Moving and classing them reads every time and label.
            moved = labels.moved(1)
            classes_at(
                (*(moved.chords or ()), *(moved.keys or ())), np.array(moved.beats or (), float).ravel()
            )

    def choose(
        self, found: Sequence["Labelled"], names: Sequence[str], splits: Sequence[str], split: str
    ) -> list["Labelled"]:
        """The songs of a split, given the stored name and the split of each. Takes note of the replicas."""
        outranking = [
            song for other in _OUTRANKED_BY.get(split, ()) for song in members(other, found, splits)
        ]
        taken = {song.recording for song in outranking}
        own = members(split, zip(found, names, strict=True), splits)
        replicas = [(song, name) for song, name in own if taken and song.recording in taken]
        self._replicas = [[song.root.name, name] for song, name in replicas]
        if replicas:
            report.warn(
                f"{len(replicas)} {split} song(s) are not scored, since another split has the same recording, "
                f"such as {replicas[0][0].path}"
            )
        chosen = members(split, found, splits)
        self.interpreted = [file for song in chosen for file in song.labels]
        return chosen

    def record(self, song: Song, metadata: Metadata) -> None:
        assert isinstance(song, AnnotatedSong)
        super().record(song, metadata)
        metadata["annotations"].append(vars(song.annotations))
        metadata["dry"].append(song.is_dry)


@dataclasses.dataclass(frozen=True)
class Labelled:
    """A recording or a MIDI file, and the files that are about it."""

    root: Path
    path: Path
    labels: tuple[Path, ...]  # The closest match first.
    tags: tuple[str, ...] | None  # From a table of the whole collection.

    @property
    def name(self) -> str:
        return sources.name_under(self.root, self.path)

    @property
    def recording(self) -> str:
        """The same for replicas of one recording."""
        if (name := _BALLROOM.get(self.path.stem, self.path.stem)) in _BALLROOM.values():
            return name
        return sources.quick_digest(self.path) or str(self.path)

    @property
    def identity(self) -> list[object]:
        in_order = sorted(self.labels, key=lambda path: (path.parent.parts, path.name))
        return [self.root.name, self.path.stem, self.tags, *map(sources.quick_digest, (self.path, *in_order))]

    def annotations(self) -> Annotations:
        """What its files hold. Of two of one kind the first counts, and one that is not used is reported.

        Raises JaxslotsError if none can be used.
        """
        found, used = Annotations(tags=self.tags), list[str]()
        downbeats = [
            its for its in self.labels if annotation_files.named_kind(its, self.path.stem) == "downbeats"
        ]
        for path in sorted(self.labels, key=downbeats.__contains__):
            with report.skipping():
                own = annotation_files.read(path, self.path.stem)
                merged = _with_downbeats(found, own, path) if path in downbeats else found.filled(own)
                if merged == found:
                    kinds = own.summary(counts=False)
                    raise JaxslotsError(f"{path}: {self.path.name} has its {kinds} from another file")
                found, used = merged, [*used, f"{path} ({own.summary()})"]
        if found == Annotations():
            usable = " that can be used" if self.labels else ""
            raise JaxslotsError(f"{self.path}: there is no file of its beats, chords, key or tags{usable}")
        if used:
            report.paired(f"{self.path} with {', '.join(used)}")
        return dataclasses.replace(found, collection=self.root.name)


def _with_downbeats(found: Annotations, own: Annotations, path: Path) -> Annotations:
    """Marks the beats that a file of downbeats lists, unless that file lists the other beats too."""
    if not own.beats or any(beat.position != 1 for beat in own.beats):
        return found.filled(own)
    if not found.beats:
        raise JaxslotsError(f"{path}: it has only downbeats, which need a file of all the beats beside them")
    if any(beat.position for beat in found.beats):
        return found
    times = np.array([beat.time for beat in found.beats])
    first = {int(np.abs(times - beat.time).argmin()) for beat in own.beats}
    beats = tuple(Beat(time, 1 if number in first else 2) for number, time in enumerate(times.tolist()))
    return dataclasses.replace(found, beats=beats)


def find(
    path: str, extra_paths: Sequence[str], find_songs: Callable[[Path], list[Path]], holding: str
) -> list[Labelled]:
    """The files that `find_songs` lists in each collection, with their annotation files.

    `holding` says what they are, for errors.
    """
    found = []
    for root in sources.folders(path, extra_paths, f"{holding} with annotations"):
        songs, tags = find_songs(root), _rwc_tags(table := root / "metadata.csv")
        labels = [its for its in sources.find(root, annotation_files.SUFFIXES) if not (tags and its == table)]
        paired = pairing.pair(songs, labels, annotation_files.KIND_OF_WORD)
        for file in sources.find(root, _UNREAD_SUFFIXES):
            report.skip(f"{file}: labels are not read from {file.suffix} files; save or export it as CSV")
        own = [Labelled(root, its, tuple(paired[its]), tags.get(pairing.plain(its.stem))) for its in songs]
        if not any(song.labels or song.tags for song in own):
            raise JaxslotsError(
                f"{root} has no {holding} with annotations of the same name; see docs/reference/datasets.md"
            )
        found += own
    return found


def _rwc_tags(path: Path) -> dict[str, tuple[str, ...]]:
    """The genre of each song, from RWC's table if that is what the file is."""
    if not path.is_file() or "collid" not in text_tables.run_together(files.read_text(path)):
        return {}
    tags: dict[str, tuple[str, ...]] = {}
    for line, row in text_tables.records(path, ("collid", "pieceno", "genre")):
        if not (number := re.fullmatch(r"(\d{1,3})(\w?)", text_tables.identifier(row["pieceno"]))):
            report.skip(f"{path}, line {line}: {row['pieceno'][:20]!r} is not the number of a piece")
        elif genre := annotation_files.tag_name(row["genre"]):
            name = pairing.plain(f"RWC{row['collid']}{number[1]:0>3}{number[2]}")
            tags[name] = (_RWC_GENRES.get(genre, genre),)
    return tags
