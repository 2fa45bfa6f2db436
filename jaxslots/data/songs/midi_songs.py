"""Any folder of MIDI files, rendered to stems by FluidSynth."""

import functools
from collections.abc import Sequence
from pathlib import Path

import numpy as np

from jaxslots import files
from jaxslots.data import report, sources
from jaxslots.data.rendering import Rendering, open_player
from jaxslots.data.songs.song import RATE, Song
from jaxslots.data.songs.song_builder import Maker, SongBuilder
from jaxslots.data.splits import name_hash, split_by_name
from jaxslots.errors import JaxslotsError
from jaxslots.music.parts import read_parts
from jaxslots.music.synthesis import rendition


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
    ) -> None:
        songs = sources.midi_files(path, extra_paths)
        splits = split_by_name([file.stem for _, file in songs], held_out)
        songs = [song for song, its in zip(songs, splits, strict=True) if its == split]
        self._files, self._pedal = [file for _, file in songs], pedal
        self._rendering = Rendering(split, soundfonts, renditions, rendition_seconds, held_out_seconds)
        identity = {
            "songs": [(file.stem, digest) for digest, file in songs],
            **self._rendering.identity(pedal),
        }
        super().__init__(data_dir, split, identity)

    def makers(self) -> list[Maker]:
        self._player = open_player(self.held, self._rendering.fonts)
        makers: list[Maker] = []
        for file in self._files:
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
            playing, stem_settings = (
                rendition.rearrange(rng, playing),
                rendition.random_stem_settings(rng, fonts),
            )
        else:
            stem_settings = rendition.plain_stem_settings(rng, fonts)
        return Song(
            file.stem, *rendition.render(self._player, playing, stem_settings, seconds, RATE, self._pedal)
        )
