"""Songs with a voice stem; and to mix with them, speech, recorded instrumentals and rendered MIDI files."""

import collections
import functools
import re
from collections.abc import Callable, Mapping, Sequence
from pathlib import Path
from typing import Any, NamedTuple

from jaxslots.data import report, sources
from jaxslots.data.rendering import Rendering
from jaxslots.data.singing import pitch_curves
from jaxslots.data.singing.mixtures import INSTRUMENTAL, RENDERED, SPEECH, SUNG
from jaxslots.data.singing.singing_builder import SingingBuilder, labelled
from jaxslots.data.songs import mix_detection, musdb, song_files
from jaxslots.data.songs.midi_songs import SongRenderer
from jaxslots.data.songs.song import Song, sum_stems
from jaxslots.data.songs.song_builder import Maker
from jaxslots.data.splits import SPLITS, split_by_folder, split_by_name
from jaxslots.errors import JaxslotsError, unknown
from jaxslots.io import audio as audio_io
from jaxslots.io import files
from jaxslots.io.audio import RATE
from jaxslots.music import stem_names
from jaxslots.music.instruments import VOICE

_RENDITIONS, _RENDITION_SECONDS, _HELD_OUT_SECONDS = 2, 12.0, 90.0
_EXPRESSION = 0.6  # An instrument with vibrato is what is most like a voice.


class _Recording(NamedTuple):
    kind: str
    name: str
    split: str
    stems: Sequence[tuple[int, Path]]  # Each file with its instrument class.

    @property
    def curves(self) -> list[Path]:
        voices = [file for instrument, file in self.stems if instrument == VOICE]
        return [curve for file in voices if (curve := pitch_curves.curve_file(file))]

    @property
    def identity(self) -> tuple[Any, ...]:
        stems = [(instrument, sources.quick_digest(file)) for instrument, file in self.stems]
        return self.kind, self.name, stems, [sources.quick_digest(curve) for curve in self.curves]


class SungSongs(SingingBuilder):
    """Songs with a voice stem, split by singer, with speech and instrumentals to mix them with."""

    def __init__(
        self,
        data_dir: files.PathLike,
        split: str,
        *,
        path: str,
        extra_paths: Sequence[str],
        held_out: Sequence[float],
        validation_singers: Sequence[str],
        test_singers: Sequence[str],
        speech_paths: Sequence[str],
        backing_paths: Sequence[str],
        midi_paths: Sequence[str],
        note_paths: Sequence[str],
        soundfonts: Sequence[str],
    ) -> None:
        roots = sources.folders(path, extra_paths, "songs, each a folder with voice.wav and the other stems")
        named = dict.fromkeys(validation_singers, "validation") | dict.fromkeys(test_singers, "test")
        recordings = _songs(roots, held_out, named)
        recordings += _speech(speech_paths) if split == "train" else []
        recordings += _instrumentals(backing_paths, held_out)
        self._recordings = [its for its in recordings if its.split == split]
        identity: dict[str, Any] = {"recordings": [its.identity for its in self._recordings]}
        self._renderer = None
        if midi_paths:
            midis = sources.midi_files(midi_paths[0], midi_paths[1:], "data.midi_paths")
            rendering = Rendering(split, soundfonts, _RENDITIONS, _RENDITION_SECONDS, _HELD_OUT_SECONDS)
            self._renderer = SongRenderer(midis, split, held_out, rendering, True, note_paths, _EXPRESSION)
            identity["rendered"] = self._renderer.identity()
        super().__init__(data_dir, split, identity)

    def makers(self) -> list[Maker]:
        rendered = self._renderer.makers(self.held) if self._renderer else []
        return [
            *(functools.partial(_read, recording) for recording in self._recordings),
            *(functools.partial(_without_choir, render) for render in rendered),
        ]


def singer_of(name: str) -> str:
    """What comes before the first "_" or " - " in the name of a song's folder, as in amy_3 or "Artist - Title"."""
    return re.split("_| - ", name.rpartition("/")[2])[0]


def _songs(roots: Sequence[Path], held_out: Sequence[float], named: Mapping[str, str]) -> list[_Recording]:
    """`named` has the split of some singers. If it has any, all others are for training."""
    recordings, unsplit = [], []
    for root in roots:
        for name, found in (official := musdb.find_songs(root)).items():
            try:
                recordings.append(_Recording(SUNG, name, musdb.split_of(name), musdb.stem_files(name, found)))
            except JaxslotsError as error:
                report.skip(error)
        unsplit += [] if official else song_files.find(root)
    singers = [singer_of(song.name) for song in unsplit]
    if missing := sorted({*named} - {*singers}):
        raise unknown("held-out singer", missing[0], {*singers})
    folders = ["/".join(part for part in song.name.split("/") if part in SPLITS) for song in unsplit]
    places = [
        f"{folder}/{singer}" if folder else singer for folder, singer in zip(folders, singers, strict=True)
    ]
    splits = split_by_folder(places, (0, 0) if named else held_out)
    for song, singer, split in zip(unsplit, singers, splits, strict=True):
        stems = [(name.instrument, file) for file, name in song.audio.items()]
        if VOICE in dict(stems):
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
        _Recording(SPEECH, file.relative_to(root).as_posix(), "train", [(VOICE, file)])
        for root in _roots(paths, "data.speech_paths")
        for file in sources.find_audio(root)
    ]


def _instrumentals(paths: Sequence[str], held_out: Sequence[float]) -> list[_Recording]:
    """Each file is one, except in a folder with a file that is named as a stem: those are the parts of one."""
    songs: dict[str, list[Path]] = collections.defaultdict(list)
    for root in _roots(paths, "data.backing_paths"):
        found = sources.find_audio(root)
        names = {file: stem_names.parse(file.stem) for file in found}
        of_stems = {file.parent for file, its in names.items() if its.instrument >= 0 and not its.title}
        for file in found:
            place = file.parent if file.parent in of_stems else file.with_suffix("")
            songs[place.relative_to(root.parent).as_posix()].append(file)
    splits = split_by_name([name.rpartition("/")[2] for name in songs], held_out)
    return [
        _Recording(
            INSTRUMENTAL, name, split, [(stem_names.parse(file.stem).instrument, file) for file in its]
        )
        for (name, its), split in zip(songs.items(), splits, strict=True)
    ]


def _roots(paths: Sequence[str], key: str) -> list[Path]:
    roots = sources.folders(paths[0], paths[1:], "recordings", key) if paths else []
    for root in roots:
        if not sources.find_audio(root):
            raise JaxslotsError(f"{key}: {root} has no recordings")
    return roots


def _read(recording: _Recording) -> Song:
    if recording.kind == INSTRUMENTAL and VOICE in dict(recording.stems):
        raise JaxslotsError(f"{recording.name}: by its name it has a voice, so it is no instrumental")
    sounds = [(instrument, audio_io.read(file).mono(RATE)) for instrument, file in recording.stems]
    overlaps = mix_detection.overlaps([sound for _, sound in sounds], [its for its, _ in sounds])
    mixes = {overlap.file for overlap in overlaps if overlap.is_mix}
    for number in mixes:
        report.skip(f"{recording.stems[number][1]}: by its sound it is a mix, and not a stem")
    stems = sum_stems([its for number, its in enumerate(sounds) if number not in mixes])
    if recording.kind != INSTRUMENTAL and VOICE not in stems:
        raise JaxslotsError(f"{recording.name}: its voice stem holds the whole mix")
    pitch = pitch_curves.read(recording.curves[0], len(stems[VOICE])) if recording.curves else None
    return labelled(recording.kind, Song(recording.name, stems, None, pitch=pitch))


def _without_choir(render: Callable[[], Song]) -> Song:
    """General MIDI's voices are recordings of singers, but play chords, so they are neither voice nor backing."""
    song = render()
    stems = {instrument: stem for instrument, stem in song.stems.items() if instrument != VOICE}
    return labelled(RENDERED, Song(song.name, stems, None))
