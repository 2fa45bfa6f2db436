"""Renders the MIDI files of a split, with FluidSynth and from recorded notes."""

import contextlib
import functools
import itertools
from collections.abc import Iterable, Sequence
from pathlib import Path
from typing import Any, TypeVar

import numpy as np

from jaxslots.data import note_recordings, sources
from jaxslots.data.builder import Identity, Settings
from jaxslots.errors import JaxslotsError
from jaxslots.music.instruments import INSTRUMENTS
from jaxslots.music.parts import Part, read_parts
from jaxslots.music.synthesis import rendition
from jaxslots.music.synthesis.player import RATE, Player

Item = TypeVar("Item")


class Renderer:
    """Plays `takes` varied excerpts of each training song, and the middle of a held-out one as it is written.

    Only varied excerpts are played on the recorded instruments of `data.note_paths`.
    """

    settings = ("soundfonts", "renditions", "rendition_seconds", "note_paths")

    def __init__(self, split: str, data: Settings, rate: int = RATE, **fixed: Any) -> None:
        """`data` has `settings` and `held_out_seconds`, but for those that are `fixed`. FluidSynth runs at `rate`."""
        data = Settings(**vars(data) | fixed)
        self.fonts, self._rate = sources.soundfonts(data.soundfonts), rate
        self.takes = data.renditions if split == "train" else 0
        self.seconds = (data.rendition_seconds if self.takes else data.held_out_seconds) or np.inf
        self._folders = note_recordings.find_instruments(data.note_paths if self.takes else ())

    def identity(self, songs: Sequence[Any], setting: Any, **options: Any) -> Identity:
        """What decides the sound. An option that is off changes no record, and so is left out."""
        options["notes"] = [[*map(sources.quick_digest, keys)] for _, keys in self._folders]
        return {
            "songs": songs,
            "soundfonts": [*map(sources.quick_digest, self.fonts)],
            "settings": (setting, self.takes, self.seconds),
            **{key: value for key, value in options.items() if value},
        }

    def takes_of(self, songs: Iterable[Item]) -> list[tuple[Item, int]]:
        """Each song with the number of each of its excerpts."""
        return list(itertools.product(songs, range(self.takes or 1)))

    def open(self, held: contextlib.ExitStack) -> None:
        """Loads the sounds, until `held` is closed."""
        self.player = held.enter_context(contextlib.closing(Player(*self.fonts, rate=self._rate)))
        self._parts = functools.lru_cache(8)(read_parts)  # A song's takes follow one another.
        self.recorded = note_recordings.read_instruments(self._folders)

    def excerpt(
        self, rng: np.random.Generator, file: Path, take: int, stretch: float = 1.0
    ) -> tuple[float, float, list[Part]]:
        """As `rendition.choose_excerpt`, of a file with its times multiplied by `stretch`."""
        if not (parts := [part.moved(0, stretch) for part in self._parts(file)]):
            raise JaxslotsError(f"{file}: it has no notes")
        return rendition.choose_excerpt(rng, parts, self.seconds, take, self.takes)

    def any_font(self, rng: np.random.Generator) -> Path:
        return self.fonts[int(rng.integers(len(self.fonts)))]

    def stem_settings(self, rng: np.random.Generator, recorded: bool = True) -> list[rendition.StemSettings]:
        """How each instrument class is played. In a held-out song all are on one SoundFont."""
        if not self.takes:
            return [rendition.StemSettings(self.any_font(rng))] * len(INSTRUMENTS)
        return rendition.random_stem_settings(rng, self.fonts, self.recorded if recorded else {})


RENDERED_SONGS = (*Renderer.settings, "path", "extra_paths", "held_out", "held_out_seconds")
