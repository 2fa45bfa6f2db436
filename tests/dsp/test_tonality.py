import jax
import numpy as np

from jaxslots.dsp import tonality
from jaxslots.music.bank import FLUIDR3, NoteBank

is_pitched = jax.jit(tonality.is_pitched)


def test_every_note_is_pitched_even_in_as_much_noise():
    notes, rng = NoteBank.load(FLUIDR3).waveforms, np.random.default_rng(0)
    assert all(is_pitched(note + rng.normal(0, note.std(), len(note))) for note in notes[::3] if note.any())


def test_white_and_brown_noise_and_a_click_are_not():
    white = np.random.default_rng(0).normal(size=(10, 16384))
    assert not any(map(is_pitched, [*white, *white.cumsum(1), np.eye(1, 16384, 2000)[0]]))
