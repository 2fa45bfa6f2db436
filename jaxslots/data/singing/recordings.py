"""Finds the files of songs with stems, of speech and of instrumentals, and gives each its split."""

import collections
import re
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Float

from jaxslots.data import report, sources
from jaxslots.data.builder import Settings
from jaxslots.data.singing import pitch_curves
from jaxslots.data.singing.mixtures import INSTRUMENTAL, SPEECH, SUNG
from jaxslots.data.songs import musdb, song_files
from jaxslots.data.splits import SPLITS, split_by_folder, split_by_name
from jaxslots.errors import JaxslotsError, unknown
from jaxslots.music import stem_names
from jaxslots.music.instruments import NO_INSTRUMENT, VOICE


class Recording(NamedTuple):
    """The files of a song, of speech or of an instrumental."""

    kind: str
    name: str
    split: str
    stems: Mapping[Path, int]  # The instrument class of each file.

    @property
    def curves(self) -> list[Path]:
        voices = [file for file, instrument in self.stems.items() if instrument == VOICE]
        return [curve for file in voices if (curve := pitch_curves.curve_file(file))]

    @property
    def identity(self) -> tuple[Any, ...]:
        stems = [(instrument, sources.quick_digest(file)) for file, instrument in self.stems.items()]
        return self.kind, self.name, stems, [sources.quick_digest(curve) for curve in self.curves]

    def check(self) -> None:
        """Raises for an instrumental with a voice."""
        if self.kind == INSTRUMENTAL and VOICE in self.stems.values():
            raise JaxslotsError(f"{self.name}: by its name it has a voice, so it is no instrumental")

    def pitch(self, voice: Float[np.ndarray, " samples"]) -> pitch_curves.Curve:
        """From the table beside the voice, or else from its sound at RATE."""
        return pitch_curves.read(self.curves[0], len(voice)) if self.curves else pitch_curves.track(voice)


def singer_of(name: str) -> str:
    """What comes before the first "_" or " - " in the name of a song's folder, as in amy_3 or "Artist - Title"."""
    return re.split("_| - ", name.rpartition("/")[2])[0]


def songs(data: Settings, needs_voice: bool) -> list[Recording]:
    """Those of `data.path`. If the settings name held-out singers, all others are for training."""
    holding = "songs, each a folder with voice.wav and the other stems"
    roots = sources.folders(data.path, data.extra_paths, holding)
    named = dict.fromkeys(data.validation_singers, "validation") | dict.fromkeys(data.test_singers, "test")
    recordings, unsplit = [], []
    for root in roots:
        official = {} if (root / "validation").is_dir() else musdb.find_songs(root)
        # Without its validation songs, it is someone's own folder, whose songs need not have all four stems.
        if not needs_voice and {*map(musdb.split_of, official)} - {"test"} == {"train"}:
            official = {}
        for name, found in official.items():
            with report.skipping():
                recordings.append(Recording(SUNG, name, musdb.split_of(name), musdb.stem_files(name, found)))
        unsplit += [] if official else song_files.find(root)
    singers = [singer_of(song.name) for song in unsplit]
    if missing := sorted({*named} - {*singers}):
        raise unknown("held-out singer", missing[0], {*singers})
    places = [
        "/".join([*filter(SPLITS.__contains__, its.name.split("/")), singer_of(its.name)]) for its in unsplit
    ]
    splits = split_by_folder(places, (0, 0) if named else data.held_out)
    for song, singer, split in zip(unsplit, singers, splits, strict=True):
        stems = {file: name.instrument for file, name in song.audio.items()}
        if VOICE in stems.values() or (not needs_voice and {*stems.values()} != {NO_INSTRUMENT}):
            recordings.append(Recording(SUNG, song.name, named.get(singer, split), stems))
        else:
            report.skip(
                f"{song.name}: no stem of it is named as a voice; instrumentals go in data.backing_paths"
            )
    if not recordings:
        raise JaxslotsError(f"data.path: {roots[0]} has no folder of stems with a voice.wav or a vocals.wav")
    return recordings


def extras(data: Settings, held_out: Sequence[float]) -> list[Recording]:
    """The speech, which is all for training, and the instrumentals."""
    return _speech(data.speech_paths) + _instrumentals(data.backing_paths, held_out)


def _speech(paths: Sequence[str]) -> list[Recording]:
    return [
        Recording(SPEECH, file.relative_to(root).as_posix(), "train", {file: VOICE})
        for root, found in sources.recordings_of("data.speech_paths", paths)
        for file in found
    ]


def _instrumentals(paths: Sequence[str], held_out: Sequence[float]) -> list[Recording]:
    """Each file is one, except in a folder with a file that is named as a stem: those are the parts of one."""
    songs: dict[str, dict[Path, int]] = collections.defaultdict(dict)
    for root, found in sources.recordings_of("data.backing_paths", paths):
        names = {file: stem_names.parse(file.stem) for file in found}
        of_stems = {file.parent for file, its in names.items() if its.instrument >= 0 and not its.title}
        for file, name in names.items():
            place = file.parent if file.parent in of_stems else file.with_suffix("")
            songs[place.relative_to(root.parent).as_posix()][file] = name.instrument
    splits = split_by_name([name.rpartition("/")[2] for name in songs], held_out)
    return [Recording(INSTRUMENTAL, name, its, songs[name]) for name, its in zip(songs, splits, strict=True)]
