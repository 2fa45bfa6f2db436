"""Any folder of MIDI files, rendered to stems by FluidSynth."""

import contextlib
import functools
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np

from jaxslots import files
from jaxslots.data import sources
from jaxslots.data.song import RATE, Song
from jaxslots.data.song_builder import Maker, SongBuilder, name_hash, report_skipped, split_by_name
from jaxslots.errors import JaxslotsError
from jaxslots.music import rendition
from jaxslots.music.parts import read_parts
from jaxslots.music.player import Player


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
        self._files, self._fonts, self._pedal = (
            [file for _, file in songs],
            sources.soundfonts(soundfonts),
            pedal,
        )
        self._renditions = renditions if split == "train" else 0
        self._seconds = (rendition_seconds if self._renditions else held_out_seconds) or np.inf
        identity = {
            "songs": [(file.stem, digest) for digest, file in songs],
            "soundfonts": [sources.quick_digest(font) for font in self._fonts],
            "settings": (pedal, self._renditions, self._seconds),
        }
        super().__init__(data_dir, split, identity)

    def _download_and_prepare(self, *args: Any, **kwargs: Any) -> None:
        with contextlib.closing(Player()) as self._player:
            super()._download_and_prepare(*args, **kwargs)

    def makers(self) -> list[Maker]:
        for font in self._fonts:
            self._player.load(font)
        makers: list[Maker] = []
        for file in self._files:
            try:
                if not read_parts(file):
                    raise JaxslotsError(f"{file}: it has no notes")
            except JaxslotsError as error:
                report_skipped(error)
                continue
            makers += [functools.partial(self._render, file, take) for take in range(self._renditions or 1)]
        return makers

    def _render(self, file: Path, take: int) -> Song:
        parts, rng = read_parts(file), np.random.default_rng([name_hash(file.stem), take])
        _, seconds, playing = rendition.choose_excerpt(rng, parts, self._seconds, take, self._renditions)
        if self._renditions:
            playing, voicings = rendition.rearrange(rng, playing), rendition.random_voicings(rng, self._fonts)
        else:
            voicings = rendition.plain_voicings(rng, self._fonts)
        return Song(file.stem, *rendition.render(self._player, playing, voicings, seconds, RATE, self._pedal))
