import librosa
import numpy as np
import pytest

from jaxslots.models.jointist.base import Predictions
from jaxslots.models.jointist.refinement import HERTZ, WINDOW, Evidence, evidence, refine
from jaxslots.nn import harmonic_features as front

CHUNK = 40


def duet(seed, frames=24 * CHUNK):
    """Two instruments of three notes each, a quarter of a second or longer, and masks that know only who is playing."""
    rng = np.random.default_rng(seed)
    frame = np.zeros((2, frames, 88), np.float32)
    frame[:, :, 30:33] = np.repeat(rng.random((2, frames, 3)) < 0.4, 8, 1)[:, :frames]
    onset = np.diff(frame, axis=1, prepend=np.float32(0)).clip(0)
    own = frame[:, :, 30:33] @ rng.gamma(0.3, size=(2, 3, len(HERTZ))).astype(np.float32)
    playing = np.broadcast_to(frame.any(2)[..., None] + 0.01, own.shape)
    return own, (0.9 * playing / playing.sum(0)).astype(np.float32), onset, frame


def refined(magnitudes, masks, onset, frame, is_drums):
    spans = [slice(first, first + CHUNK) for first in range(0, len(magnitudes), CHUNK)]
    chunks = [Evidence(magnitudes[span], *(its[:, span] for its in (masks, onset, frame))) for span in spans]
    return np.concatenate(list(refine(chunks, len(chunks), np.array(is_drums), 8)), 1)


@pytest.mark.parametrize("seed", range(3))
def test_notes_that_also_sound_apart_are_separated_where_they_sound_together(seed):
    own, masks, onset, frame = duet(seed)
    better = refined(own.sum(0), masks, onset, frame, [False, False])
    before, after = (((its * own.sum(0) - 0.9 * own) ** 2).sum() for its in (masks, better))
    assert after < 0.3 * before
    assert better.min() >= 0
    np.testing.assert_allclose(better.sum(0), masks.sum(0), rtol=1e-4)


@pytest.mark.parametrize("frames", [CHUNK, 25 * CHUNK])
@pytest.mark.parametrize("level", [0, 1e-6, 1e3])
def test_any_length_and_level_gives_masks(frames, level):
    own, masks, _, frame = duet(0, frames)
    better = refined(level * own.sum(0), masks, frame, frame, [False, True])
    np.testing.assert_allclose(better.sum(0), masks.sum(0), rtol=1e-4)


def test_silent_chunks_stay_silent_and_change_no_other():
    own, *by_slot = duet(0, CHUNK)
    chunk, is_drums = Evidence(own.sum(0), *by_slot), np.zeros(2, bool)
    before, between, after = refine([None, chunk, None], 3, is_drums, 8)
    assert before is None and after is None and list(refine([None], 1, is_drums, 8)) == [None]
    np.testing.assert_array_equal(between, next(refine([chunk], 1, is_drums, 8)))


def test_the_magnitudes_of_the_kept_frames_are_librosas():
    sound, zeros = np.random.default_rng(0).normal(size=9000).astype(np.float32), np.zeros((1, 1, 18, 256))
    power = np.abs(librosa.stft(sound, n_fft=WINDOW, hop_length=front.HOP).T) ** 2 @ front.to_bands(WINDOW)
    found = evidence(sound[None], Predictions(None, zeros, zeros, zeros), slice(4, 14)).magnitudes[0]
    np.testing.assert_allclose(found**2, power[4:14], rtol=1e-3, atol=1e-2)
