import librosa
import numpy as np
import pytest

from jaxslots.models.jointist.refinement import WINDOW, band_power, refine
from jaxslots.nn import harmonic_features as front

HERTZ = np.geomspace(50, 7000, 40)


def duet(seed, frames=2400):
    """Two instruments of three notes each, a quarter of a second or longer, and masks that know only who is playing."""
    rng = np.random.default_rng(seed)
    frame = np.zeros((2, frames, 88), np.float32)
    frame[:, :, 30:33] = np.repeat(rng.random((2, frames, 3)) < 0.4, 8, 1)[:, :frames]
    onset = np.diff(frame, axis=1, prepend=np.float32(0)).clip(0)
    own = frame[:, :, 30:33] @ rng.gamma(0.3, size=(2, 3, 40)).astype(np.float32)
    playing = np.broadcast_to(frame.any(2)[..., None] + 0.01, own.shape)
    return own, (0.9 * playing / playing.sum(0)).astype(np.float32), onset, frame


@pytest.mark.parametrize("seed", range(3))
def test_notes_that_also_sound_apart_are_separated_where_they_sound_together(seed):
    own, masks, onset, frame = duet(seed)
    better = refine(masks, own.sum(0) ** 2, HERTZ, onset, frame, np.zeros(2, bool), 8)
    before, after = (((its * own.sum(0) - 0.9 * own) ** 2).sum() for its in (masks, better))
    assert after < 0.3 * before
    assert better.min() >= 0
    np.testing.assert_allclose(better.sum(0), masks.sum(0), rtol=1e-4)


@pytest.mark.parametrize("frames", [1, 3, 50])
@pytest.mark.parametrize("level", [0, 1e-12, 1e6])
def test_any_length_and_level_gives_masks(frames, level):
    own, masks, _, frame = duet(0, frames)
    better = refine(masks, level * own.sum(0) ** 2, HERTZ, frame, frame, np.array([False, True]), 8)
    np.testing.assert_allclose(better.sum(0), masks.sum(0), rtol=1e-4)


def test_the_power_of_any_run_of_frames_is_librosas():
    sound = np.random.default_rng(0).normal(size=9000).astype(np.float32)
    spectrum = librosa.stft(sound, n_fft=WINDOW, hop_length=front.HOP, pad_mode="constant")
    found = np.concatenate([band_power(sound, frames) for frames in (range(1), range(1, 7), range(7, 18))])
    np.testing.assert_allclose(found, np.abs(spectrum.T) ** 2 @ front.to_bands(WINDOW), rtol=1e-3, atol=1e-2)
