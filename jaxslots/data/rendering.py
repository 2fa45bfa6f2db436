"""What the data sets that FluidSynth renders have in common."""

import contextlib
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np

from jaxslots.data import sources
from jaxslots.errors import JaxslotsError
from jaxslots.music.parts import read_parts
from jaxslots.music.synthesis.player import Player


class Rendering:
    """How the songs of a split are played: `takes` varied excerpts of each, or with 0, one as it is written."""

    def __init__(
        self, split: str, soundfonts: Sequence[str], takes: int, take_seconds: float, held_out_seconds: float
    ) -> None:
        self.fonts = sources.soundfonts(soundfonts)
        self.takes = takes if split == "train" else 0
        self.seconds = (take_seconds if self.takes else held_out_seconds) or np.inf

    def identity(self, *others: Any) -> dict[str, Any]:
        """With the builder's other settings."""
        return {
            "soundfonts": [sources.quick_digest(font) for font in self.fonts],
            "settings": (*others, self.takes, self.seconds),
        }

    def takes_of(self, file: Path) -> range:
        """Raises JaxslotsError for a file that cannot be played."""
        if not read_parts(file):
            raise JaxslotsError(f"{file}: it has no notes")
        return range(self.takes or 1)


def open_player(held: contextlib.ExitStack, fonts: Sequence[Path]) -> Player:
    """A FluidSynth player with those SoundFonts loaded. It is closed with `held`."""
    player = held.enter_context(contextlib.closing(Player()))
    for font in fonts:
        player.load(font)
    return player
