"""MIDI files with annotations, such as RWC's and POP909's, rendered by FluidSynth."""

import dataclasses
import functools
from collections.abc import Iterator, Sequence

import numpy as np
import scipy.signal

from jaxslots.data import report, sources
from jaxslots.data.annotated import annotated_audio, annotated_builder, studio
from jaxslots.data.annotated.annotated_builder import AnnotatedBuilder, AnnotatedSong, Labelled
from jaxslots.data.rendering import Rendering, open_player
from jaxslots.data.singing import sung_notes
from jaxslots.data.songs import recorded_instruments
from jaxslots.data.songs.song_builder import Maker
from jaxslots.data.splits import name_hash, split_by_name
from jaxslots.dsp import augmentation
from jaxslots.errors import JaxslotsError
from jaxslots.io import files
from jaxslots.music.annotations import Annotations
from jaxslots.music.instruments import DRUM_PROGRAM, INSTRUMENTS, NO_INSTRUMENT
from jaxslots.music.parts import Part, read_parts
from jaxslots.music.synthesis import rendition
from jaxslots.music.synthesis.sampler import Wave

_MOST_STRETCH = 1.15
_ORCHESTRATED_SHARE, _DRUMLESS_SHARE, _DRY_SHARE, _NOISY_SHARE, _SQUASHED_SHARE = 0.5, 0.12, 0.3, 0.4, 0.2


class AnnotatedMidi(AnnotatedBuilder):
    """MIDI files with annotations. A training song gives varied excerpts; a held-out song is played as written.

    The share `produced` of the excerpts go through a `Studio`, with the recordings of `note_paths` and `voice_paths`.
    The annotated recordings of `recording_paths` join the training songs, as many times as those are rendered.
    """

    def __init__(
        self,
        data_dir: files.PathLike,
        split: str,
        rate: int,
        *,
        path: str,
        extra_paths: Sequence[str],
        held_out: Sequence[float],
        soundfonts: Sequence[str],
        renditions: int,
        rendition_seconds: float,
        held_out_seconds: float,
        produced: float = 0.0,
        note_paths: Sequence[str] = (),
        voice_paths: Sequence[str] = (),
        recording_paths: Sequence[str] = (),
    ) -> None:
        find_midi = functools.partial(sources.find, suffixes=sources.MIDI_SUFFIXES)
        found = annotated_builder.find(path, extra_paths, find_midi, "MIDI files")
        # As for `midi_songs`, so that a transcriber's held-out songs are held out here too.
        names = [song.path.stem for song in found]
        self._songs = self.choose(found, names, split_by_name(names, held_out), split)
        self.rate = rate
        self._rendering = Rendering(split, soundfonts, renditions, rendition_seconds, held_out_seconds)
        identity = {"songs": [song.identity for song in self._songs], **self._rendering.identity(rate)}
        self._produced = produced if split == "train" else 0.0
        self._instruments = recorded_instruments.find(note_paths if self._produced else ())
        self._voices = sung_notes.find(voice_paths if self._produced else ())
        self._recordings = []
        if recording_paths and split == "train":
            self._recordings = annotated_audio.find(recording_paths[0], recording_paths[1:])
        optional = {
            "produced": self._produced,
            "notes": [folder.identity for folder in self._instruments],
            "voices": [*map(sources.quick_digest, self._voices)],
            "recordings": [song.identity for song in self._recordings],
        }
        super().__init__(data_dir, split, identity | sources.in_use(optional))

    def makers(self) -> list[Maker]:
        self._player = open_player(self.held, self._rendering.fonts)
        self._studio = studio.Studio(
            recorded_instruments.read(self._instruments), sung_notes.read(self._voices)
        )
        takes = [(song, take) for song in self._recordings for take in range(self._rendering.takes)]
        return [
            *(functools.partial(self._render, *take) for take in self._takes()),
            *(functools.partial(self._rerecord, *take) for take in takes),
        ]

    def _takes(self) -> Iterator[tuple[Labelled, Annotations, int]]:
        for song in self._songs:
            try:
                takes, labels = self._rendering.takes_of(song.path), song.annotations()
            except JaxslotsError as error:
                report.skip(error)
                continue
            yield from ((song, labels, take) for take in takes)

    def _render(self, song: Labelled, labels: Annotations, take: int) -> AnnotatedSong:
        rng, takes = np.random.default_rng([name_hash(song.path.stem), take]), self._rendering.takes
        stretch = _MOST_STRETCH ** rng.uniform(-1, 1) if takes else 1.0
        parts = [part.moved(0, stretch) for part in read_parts(song.path)]
        start, seconds, parts = rendition.choose_excerpt(rng, parts, self._rendering.seconds, take, takes)
        semitones = int(rng.integers(-4, 5)) if takes else 0
        labels = labels.moved(semitones, stretch).excerpt(start, start + seconds)
        fonts = self._rendering.fonts
        if takes:
            parts, stem_settings = _varied(rng, parts, semitones), rendition.random_stem_settings(rng, fonts)
        else:
            stem_settings = rendition.plain_stem_settings(rng, fonts)
        if is_produced := self._produced and rng.random() < self._produced:
            parts, stem_settings = self._studio.cast(rng, parts, stem_settings)
        stems, _ = rendition.render(self._player, parts, stem_settings, seconds, self.rate, pedal=True)
        if not stems:
            raise JaxslotsError(f"{song.path}: it makes no sound")
        if is_produced:
            stems = studio.with_effects(rng, stems, stem_settings, self.rate)
        faders = 10 ** (rng.normal(0, 3 * bool(takes), len(stems)) / 20)
        mixture = faders.astype(np.float32) @ np.stack(list(stems.values()))
        return AnnotatedSong(
            song.path.stem,
            {NO_INSTRUMENT: _recorded(rng, mixture, self.rate) if takes else mixture},
            None,
            self.rate,
            annotations=dataclasses.replace(labels, instruments=tuple(INSTRUMENTS[i] for i in stems)),
        )

    def _rerecord(self, song: Labelled, take: int) -> AnnotatedSong:
        """The first take is the recording as it is."""
        read = annotated_audio.read_song(song, self.rate)
        if not take:
            return read
        sound = _recorded(np.random.default_rng([name_hash(read.name), take]), read.mixture, self.rate)
        return dataclasses.replace(read, stems={NO_INSTRUMENT: sound})


def _varied(rng: np.random.Generator, parts: list[Part], semitones: int) -> list[Part]:
    pitched = [part for part in parts if part.program != DRUM_PROGRAM]
    if len({part.program for part in parts}) == 1 and pitched and rng.random() < _ORCHESTRATED_SHARE:
        return [part.moved(semitones) for part in rendition.orchestrate(rng, parts)]
    return rendition.rearrange(
        rng, pitched if pitched and rng.random() < _DRUMLESS_SHARE else parts, semitones
    )


def _recorded(rng: np.random.Generator, sound: Wave, rate: int) -> Wave:
    """In a room, through a microphone, and at times with noise or driven into a limiter."""
    if rng.random() > _DRY_SHARE:
        lag = rate // 200  # Of a response's direct sound.
        sound = scipy.signal.oaconvolve(sound, augmentation.random_response(rng, rate, rate))[
            lag : lag + len(sound)
        ]
    sound = sound / (sound.std() + 1e-9)
    if rng.random() < _SQUASHED_SHARE:
        sound = 3 * np.tanh(sound / 3)
    if rng.random() < _NOISY_SHARE:
        sound += np.resize(augmentation.random_noise(rng, rate, 2**17), len(sound)) * 10 ** (
            rng.uniform(-55, -20) / 20
        )
    return sound.astype(np.float32)
