"""Any folder of MIDI files, rendered to stems by FluidSynth and from recorded notes."""

from collections.abc import Sequence
from pathlib import Path

import numpy as np

from jaxslots.data import sources
from jaxslots.data.builder import Identity, Settings
from jaxslots.data.rendering import RENDERED_SONGS, Renderer
from jaxslots.data.songs.song import Song
from jaxslots.data.songs.song_builder import SongBuilder
from jaxslots.data.splits import name_hash
from jaxslots.io.audio import RATE
from jaxslots.music.synthesis import rendition
from jaxslots.music.synthesis.expression import with_expression


class SongRenderer(Renderer):
    """Plays the `midis` of a split as stems and notes. The share `data.expression` of varied parts get vibrato."""

    def __init__(self, midis: Sequence[Path], split: str, data: Settings) -> None:
        super().__init__(split, data)
        self.items, self._pedal = self.takes_of(midis), data.pedal
        self._expression = self.takes and data.expression
        songs = [(file.stem, sources.quick_digest(file)) for file in midis]
        self.songs_identity = self.identity(songs, data.pedal, expression=self._expression)

    def song(self, item: tuple[Path, int]) -> Song:
        """One of `items`."""
        file, take = item
        rng = np.random.default_rng([name_hash(file.stem), take])
        _, seconds, parts = self.excerpt(rng, file, take)
        parts = rendition.rearrange(rng, parts) if self.takes else parts
        settings = self.stem_settings(rng)
        parts = [with_expression(rng, its) if rng.random() < self._expression else its for its in parts]
        return Song(file.stem, *rendition.render(self.player, parts, settings, seconds, RATE, self._pedal))


class MidiSongs(SongBuilder):
    """MIDI files, rendered. A training song gives several varied excerpts; a held-out song is played as written."""

    settings = (*RENDERED_SONGS, "pedal", "expression")

    def find(self, split: str, data: Settings) -> Identity:
        midis = sources.midi_splits((data.path, *data.extra_paths), data.held_out)[split]
        self.renderer = renderer = SongRenderer(midis, split, data)
        self.items, self.read = renderer.items, renderer.song
        return renderer.songs_identity
