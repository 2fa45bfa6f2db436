"""Made-up pieces on made-up pianos, which need no download and no synthesiser, for tests and first tries."""

import functools

import numpy as np

from jaxslots.data.piano.canonical import Canonical
from jaxslots.data.piano.performance import Performance
from jaxslots.data.piano.piano_builder import Performer, PianoBuilder
from jaxslots.data.splits import SPLITS
from jaxslots.io import files
from jaxslots.music import keyboard
from jaxslots.music.synthesis.modal_piano import ModalPiano

_PIECES, _SECONDS, _PITCHES = {"train": 16, "validation": 4, "test": 4}, 5, range(48, 84)


class ToyPiano(PianoBuilder):
    """Made-up pieces, each on a made-up piano of its own."""

    def __init__(self, data_dir: files.PathLike, split: str, rate: int, *, pedal: bool) -> None:
        super().__init__(data_dir, split, rate, {}, Canonical(None), pedal)

    def performers(self) -> list[Performer]:
        first = 1 + 100 * SPLITS.index(self._split)
        return [
            functools.partial(toy_piece, first + number, self.rate) for number in range(_PIECES[self._split])
        ]


def toy_piece(seed: int, rate: int) -> Performance:
    """A few seconds of improvisation on a made-up piano, with its notes."""
    rng = np.random.default_rng(seed)
    piano, part = ModalPiano(rng, rate), keyboard.improvise(rng, _SECONDS, _PITCHES)
    sound, presses = piano.play(part, _SECONDS), keyboard.presses(part)
    return Performance(f"toy-{seed}", sound, keyboard.pedalled(part), part.keys, presses=presses)
