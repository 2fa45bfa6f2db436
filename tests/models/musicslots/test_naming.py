import jax
import numpy as np
import pytest

from jaxslots.models.musicslots.naming import KnownNotes, nearest_names, shapes
from jaxslots.music.bank import MEL


@pytest.mark.parametrize("pitch", [48, 57, 64])
def test_a_slot_of_another_notes_even_partials_is_no_octave_but_a_played_octave_is(pitch):
    rng, pitches = np.random.default_rng(pitch), np.arange(36, 96)
    seconds, partials = np.arange(MEL.samples) / MEL.rate, np.arange(1, 13)[:, None]

    def spectrogram(pitch, gains):
        hertz = 440 * 2 ** ((pitch - 69) / 12) * partials
        waves = gains * (hertz < MEL.rate / 2) * np.sin(2 * np.pi * hertz * seconds) * np.exp(-3 * seconds)
        return np.asarray(MEL(waves.sum(0).astype(np.float32)))

    notes = np.stack([spectrogram(its, 1 / partials) for its in pitches])
    known = KnownNotes(shapes(notes), pitches, np.zeros_like(pitches))
    spare = spectrogram(pitch, rng.uniform(0.1, 0.2, partials.shape) * (partials % 2 == 0) / partials)
    for second, wanted in ((spare, [pitch]), (notes[pitch + 12 - 36] - 12, [pitch, pitch + 12])):
        names = jax.jit(nearest_names)(np.stack([notes[pitch - 36], second]), known)
        assert names.pitch.tolist() == [pitch, pitch + 12]
        assert names.pitch[names.is_note].tolist() == wanted
