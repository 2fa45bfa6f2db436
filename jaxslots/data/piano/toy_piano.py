"""Made-up pieces on made-up pianos, which need no download and no synthesiser, for tests and first tries."""

import numpy as np

from jaxslots.data.builder import Identity, Settings
from jaxslots.data.piano.performance import Performance
from jaxslots.data.piano.piano_builder import PianoBuilder
from jaxslots.data.splits import toy_seeds
from jaxslots.music import keyboard
from jaxslots.music.synthesis.modal_piano import ModalPiano

_SECONDS, _PITCHES = 5, range(48, 84)


class ToyPiano(PianoBuilder):
    """Made-up pieces, each on a made-up piano of its own."""

    settings = ("pedal",)

    def find(self, split: str, data: Settings) -> Identity:
        self.items, self.perform = toy_seeds(split), lambda seed: toy_piece(seed + 1, self.rate)
        return super().find(split, data)


def toy_piece(seed: int, rate: int) -> Performance:
    """A few seconds of improvisation on a made-up piano, with its notes."""
    rng = np.random.default_rng(seed)
    piano, part = ModalPiano(rng, rate), keyboard.improvise(rng, _SECONDS, _PITCHES)
    return Performance.of_part(f"toy-{seed}", piano.play(part, _SECONDS), part)
