"""Songs with a voice stem; and to mix with them, speech, recorded instrumentals and rendered MIDI files.

They are stored as songs are, with the voice's pitch curve. A song's name starts with its kind.
"""

import collections
import dataclasses
import re
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any, ClassVar, NamedTuple

import numpy as np

from jaxslots.data import report, sources
from jaxslots.data.builder import Identity, Settings
from jaxslots.data.singing import pitch_curves
from jaxslots.data.singing.mixtures import INSTRUMENTAL, RENDERED, SPEECH, SUNG
from jaxslots.data.songs import mix_detection, musdb, song_files
from jaxslots.data.songs.midi_songs import SongRenderer
from jaxslots.data.songs.song import Song
from jaxslots.data.songs.song_builder import Maker, SongBuilder
from jaxslots.data.splits import SPLITS, split_by_folder, split_by_name
from jaxslots.errors import JaxslotsError, unknown
from jaxslots.music import stem_names
from jaxslots.music.instruments import VOICE

# An instrument with vibrato is what is most like a voice.
_RENDERING = {
    "renditions": 2,
    "rendition_seconds": 12.0,
    "held_out_seconds": 90.0,
    "pedal": True,
    "expression": 0.6,
}


class _Recording(NamedTuple):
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


class SingingBuilder(SongBuilder):
    """A split of sung songs, speech and instrumentals. Its makers return the results of `labelled`."""

    arrays: ClassVar = {**SongBuilder.arrays, "pitch": (None, np.float32)}


def labelled(kind: str, song: Song) -> Song:
    """The song under the name "KIND/NAME", with a pitch curve. One that it lacks is tracked in its voice stem."""
    pitch = song.pitch
    if pitch is None:
        pitch = pitch_curves.track(song.stems[VOICE]) if VOICE in song.stems else np.zeros(1, np.float32)
    return dataclasses.replace(song, name=f"{kind}/{song.name}", notes=None, pitch=pitch)


class SungSongs(SingingBuilder):
    """Songs with a voice stem, split by singer, with speech and instrumentals to mix them with."""

    settings = (
        *("path", "extra_paths", "held_out", "validation_singers", "test_singers"),
        *("speech_paths", "backing_paths", "midi_paths", "note_paths", "soundfonts"),
    )

    def find(self, split: str, data: Settings) -> Identity:
        roots = sources.folders(
            data.path, data.extra_paths, "songs, each a folder with voice.wav and the other stems"
        )
        named = dict.fromkeys(data.validation_singers, "validation") | dict.fromkeys(
            data.test_singers, "test"
        )
        recordings = _songs(roots, data.held_out, named)
        recordings += _speech(data.speech_paths) if split == "train" else []
        recordings += _instrumentals(data.backing_paths, data.held_out)
        self.items: list[Any] = [its for its in recordings if its.split == split]
        identity: Identity = {"recordings": [its.identity for its in self.items]}
        self._renderer = None
        if data.midi_paths:
            midis = sources.midi_files(data.midi_paths[0], data.midi_paths[1:], "data.midi_paths")
            self._renderer = SongRenderer(midis, split, Settings(**vars(data), **_RENDERING))
            self.items += self._renderer.items
            identity["rendered"] = self._renderer.songs_identity
        return identity

    def makers(self) -> Sequence[Maker]:
        if self._renderer:
            self._renderer.open(self.held)
        return super().makers()

    def read(self, item: Any) -> Song:
        if isinstance(item, _Recording) or not self._renderer:
            return _read(item)
        song = self._renderer.song(item)
        # General MIDI's voices are recordings of singers, but play chords, so they are neither voice nor backing.
        song.stems.pop(VOICE, None)
        return labelled(RENDERED, song)


def singer_of(name: str) -> str:
    """What comes before the first "_" or " - " in the name of a song's folder, as in amy_3 or "Artist - Title"."""
    return re.split("_| - ", name.rpartition("/")[2])[0]


def _songs(roots: Sequence[Path], held_out: Sequence[float], named: Mapping[str, str]) -> list[_Recording]:
    """`named` has the split of some singers. If it has any, all others are for training."""
    recordings, unsplit = [], []
    for root in roots:
        for name, found in (official := musdb.find_songs(root)).items():
            with report.skipping():
                recordings.append(_Recording(SUNG, name, musdb.split_of(name), musdb.stem_files(name, found)))
        unsplit += [] if official else song_files.find(root)
    singers = [singer_of(song.name) for song in unsplit]
    if missing := sorted({*named} - {*singers}):
        raise unknown("held-out singer", missing[0], {*singers})
    places = [
        "/".join([*filter(SPLITS.__contains__, its.name.split("/")), singer_of(its.name)]) for its in unsplit
    ]
    splits = split_by_folder(places, (0, 0) if named else held_out)
    for song, singer, split in zip(unsplit, singers, splits, strict=True):
        stems = {file: name.instrument for file, name in song.audio.items()}
        if VOICE in stems.values():
            recordings.append(_Recording(SUNG, song.name, named.get(singer, split), stems))
        else:
            report.skip(
                f"{song.name}: no stem of it is named as a voice; instrumentals go in data.backing_paths"
            )
    if not recordings:
        raise JaxslotsError(f"data.path: {roots[0]} has no folder of stems with a voice.wav or a vocals.wav")
    return recordings


def _speech(paths: Sequence[str]) -> list[_Recording]:
    return [
        _Recording(SPEECH, file.relative_to(root).as_posix(), "train", {file: VOICE})
        for root, found in sources.recordings_of("data.speech_paths", paths)
        for file in found
    ]


def _instrumentals(paths: Sequence[str], held_out: Sequence[float]) -> list[_Recording]:
    """Each file is one, except in a folder with a file that is named as a stem: those are the parts of one."""
    songs: dict[str, dict[Path, int]] = collections.defaultdict(dict)
    for root, found in sources.recordings_of("data.backing_paths", paths):
        names = {file: stem_names.parse(file.stem) for file in found}
        of_stems = {file.parent for file, its in names.items() if its.instrument >= 0 and not its.title}
        for file, name in names.items():
            place = file.parent if file.parent in of_stems else file.with_suffix("")
            songs[place.relative_to(root.parent).as_posix()][file] = name.instrument
    splits = split_by_name([name.rpartition("/")[2] for name in songs], held_out)
    return [_Recording(INSTRUMENTAL, name, its, songs[name]) for name, its in zip(songs, splits, strict=True)]


def _read(recording: _Recording) -> Song:
    if recording.kind == INSTRUMENTAL and VOICE in recording.stems.values():
        raise JaxslotsError(f"{recording.name}: by its name it has a voice, so it is no instrumental")
    stems, _ = mix_detection.read_without_mixes(recording.stems)
    if recording.kind != INSTRUMENTAL and VOICE not in stems:
        raise JaxslotsError(f"{recording.name}: its voice stem holds the whole mix")
    pitch = pitch_curves.read(recording.curves[0], len(stems[VOICE])) if recording.curves else None
    return labelled(recording.kind, Song(recording.name, stems, None, pitch=pitch))
