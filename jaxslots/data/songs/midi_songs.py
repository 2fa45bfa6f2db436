"""Any folder of MIDI files, rendered to stems by FluidSynth and from recorded notes."""

import contextlib
import functools
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np

from jaxslots.data import report, sources
from jaxslots.data.rendering import Rendering, open_player
from jaxslots.data.songs import recorded_instruments
from jaxslots.data.songs.song import Song
from jaxslots.data.songs.song_builder import Maker, SongBuilder
from jaxslots.data.splits import name_hash, split_by_name
from jaxslots.errors import JaxslotsError
from jaxslots.io import files
from jaxslots.io.audio import RATE
from jaxslots.music.parts import read_parts
from jaxslots.music.synthesis import rendition
from jaxslots.music.synthesis.expression import with_expression


class SongRenderer:
    """Renders the MIDI files of one split. Only training songs get recorded notes and `expression`.

    `midis` are the digests and files of all splits. `expression` is the share of parts that get vibrato and bends.
    """

    def __init__(
        self,
        midis: Sequence[tuple[str, Path]],
        split: str,
        held_out: Sequence[float],
        rendering: Rendering,
        pedal: bool,
        note_paths: Sequence[str],
        expression: float,
    ) -> None:
        splits = split_by_name([file.stem for _, file in midis], held_out)
        self._midis = [midi for midi, its in zip(midis, splits, strict=True) if its == split]
        self._rendering, self._pedal = rendering, pedal
        self._folders = recorded_instruments.find(note_paths if rendering.takes else ())
        self._expression = expression if rendering.takes else 0.0

    def identity(self) -> dict[str, Any]:
        """What decides the songs."""
        optional = {"notes": [folder.identity for folder in self._folders], "expression": self._expression}
        return {
            "songs": [(file.stem, digest) for digest, file in self._midis],
            **self._rendering.identity(self._pedal),
            **sources.in_use(optional),
        }

    def makers(self, held: contextlib.ExitStack) -> list[Maker]:
        """A function for each excerpt. They work until `held` is closed."""
        self._player = open_player(held, self._rendering.fonts)
        self._recorded = recorded_instruments.read(self._folders)
        makers: list[Maker] = []
        for _, file in self._midis:
            try:
                makers += [functools.partial(self._render, file, i) for i in self._rendering.takes_of(file)]
            except JaxslotsError as error:
                report.skip(error)
        return makers

    def _render(self, file: Path, take: int) -> Song:
        parts, rng = read_parts(file), np.random.default_rng([name_hash(file.stem), take])
        fonts, takes = self._rendering.fonts, self._rendering.takes
        _, seconds, playing = rendition.choose_excerpt(rng, parts, self._rendering.seconds, take, takes)
        if takes:
            playing = rendition.rearrange(rng, playing)
            settings = rendition.with_recordings(
                rng, rendition.random_stem_settings(rng, fonts), self._recorded
            )
            playing = [
                with_expression(rng, its) if rng.random() < self._expression else its for its in playing
            ]
        else:
            settings = rendition.plain_stem_settings(rng, fonts)
        return Song(file.stem, *rendition.render(self._player, playing, settings, seconds, RATE, self._pedal))


class MidiSongs(SongBuilder):
    """MIDI files, rendered. A training song gives several varied excerpts; a held-out song is played as written."""

    def __init__(
        self,
        data_dir: files.PathLike,
        split: str,
        *,
        path: str,
        extra_paths: Sequence[str],
        held_out: Sequence[float],
        pedal: bool,
        soundfonts: Sequence[str],
        renditions: int,
        rendition_seconds: float,
        held_out_seconds: float,
        note_paths: Sequence[str] = (),
        expression: float = 0.0,
    ) -> None:
        midis = sources.midi_files(path, extra_paths)
        rendering = Rendering(split, soundfonts, renditions, rendition_seconds, held_out_seconds)
        self._renderer = SongRenderer(midis, split, held_out, rendering, pedal, note_paths, expression)
        super().__init__(data_dir, split, self._renderer.identity())

    def makers(self) -> list[Maker]:
        return self._renderer.makers(self.held)
