"""MIDI files with annotations, such as RWC's and POP909's, rendered by FluidSynth."""

import dataclasses

import numpy as np

from jaxslots.data import sources
from jaxslots.data.annotated import annotated_audio, annotated_builder, studio
from jaxslots.data.annotated.annotated_builder import AnnotatedBuilder, AnnotatedSong, Labelled
from jaxslots.data.builder import Identity, Settings
from jaxslots.data.rendering import RENDERED_SONGS, Renderer
from jaxslots.data.singing import sung_notes
from jaxslots.data.splits import name_hash, split_files
from jaxslots.errors import JaxslotsError
from jaxslots.music.instruments import DRUM_PROGRAM, INSTRUMENTS, NO_INSTRUMENT
from jaxslots.music.parts import Part
from jaxslots.music.synthesis import rendition
from jaxslots.music.synthesis.waves import amplitude

_MOST_STRETCH = 1.15
_ORCHESTRATED_SHARE, _DRUMLESS_SHARE = 0.5, 0.12


class AnnotatedMidi(AnnotatedBuilder):
    """MIDI files with annotations. A training song gives varied excerpts; a held-out song is played as written.

    The share `produced` of the excerpts go through the studio, with the recordings of `note_paths` and `voice_paths`.
    The annotated recordings of `recording_paths` join the training songs, as many times as those are rendered.
    """

    settings = (*RENDERED_SONGS, "produced", "voice_paths", "recording_paths")
    renderer: Renderer

    def find(self, split: str, data: Settings) -> Identity:
        found = annotated_builder.find(data.path, data.extra_paths, sources.find_midi, "MIDI files")
        # As for `midi_songs`, so that a transcriber's held-out songs are held out here too.
        names = [song.path.stem for song in found]
        splits = split_files(
            [song.path.parent.relative_to(song.root) for song in found], names, data.held_out
        )
        songs = self.choose(found, names, splits, split)
        self._produced = data.produced if split == "train" else 0.0
        self.renderer = Renderer(split, data, note_paths=data.note_paths if self._produced else ())
        self._voices, recordings = sung_notes.find(data.voice_paths if self._produced else ()), []
        if data.recording_paths and split == "train":
            recordings = annotated_audio.find(data.recording_paths[0], data.recording_paths[1:])
        self.items = self.renderer.takes_of([*songs, *recordings])
        return self.renderer.identity(
            [song.identity for song in songs],
            self.rate,
            produced=self._produced,
            voices=[*map(sources.quick_digest, self._voices)],
            recordings=[song.identity for song in recordings],
        )

    def begin(self) -> None:
        super().begin()
        self._singers = sung_notes.read(self._voices)

    def read(self, item: tuple[Labelled, int]) -> AnnotatedSong:
        song, take = item
        rng = np.random.default_rng([name_hash(song.path.stem), take])
        if song.path.suffix.lower() in sources.MIDI_SUFFIXES:
            made, is_varied = self._render(rng, song, take), self.renderer.takes > 0
        else:  # A recording's first take is as it is.
            made, is_varied = annotated_audio.read_song(song, self.rate), take > 0
        return dataclasses.replace(made, stems={NO_INSTRUMENT: made.mixture}, is_dry=is_varied)

    def _render(self, rng: np.random.Generator, song: Labelled, take: int) -> AnnotatedSong:
        renderer, is_varied = self.renderer, self.renderer.takes > 0
        stretch = _MOST_STRETCH ** rng.uniform(-1, 1) if is_varied else 1.0
        start, seconds, parts = renderer.excerpt(rng, song.path, take, stretch)
        semitones = int(rng.integers(-4, 5)) if is_varied else 0
        labels = song.annotations().moved(semitones, stretch).excerpt(start, start + seconds)
        parts = _varied(rng, parts, semitones) if is_varied else parts
        is_produced = self._produced > 0 and rng.random() < self._produced
        settings = renderer.stem_settings(rng, is_produced)
        if is_produced:
            parts, settings = studio.cast(rng, parts, settings, self._singers)
        stems, _ = rendition.render(renderer.player, parts, settings, seconds, self.rate, pedal=True)
        if not stems:
            raise JaxslotsError(f"{song.path}: it makes no sound")
        stems = studio.with_effects(rng, stems, settings, self.rate) if is_produced else stems
        faded = {i: stem * amplitude(rng.normal(0, 3 * is_varied)) for i, stem in stems.items()}
        labels = dataclasses.replace(labels, instruments=tuple(INSTRUMENTS[i] for i in stems))
        return AnnotatedSong(song.path.stem, faded, None, self.rate, annotations=labels)


def _varied(rng: np.random.Generator, parts: list[Part], semitones: int) -> list[Part]:
    pitched = [part for part in parts if part.program != DRUM_PROGRAM]
    if len({part.program for part in parts}) == 1 and pitched and rng.random() < _ORCHESTRATED_SHARE:
        return [part.moved(semitones) for part in rendition.orchestrate(rng, parts)]
    is_drumless = pitched and rng.random() < _DRUMLESS_SHARE
    return rendition.rearrange(rng, pitched if is_drumless else parts, semitones)
