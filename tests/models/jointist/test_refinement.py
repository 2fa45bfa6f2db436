import numpy as np
import pytest

from jaxslots.models.jointist.refinement import refine


def duet(seed, frames=400):
    """Two instruments of three notes each, and masks that know only who is playing."""
    rng = np.random.default_rng(seed)
    frame = np.zeros((2, frames, 88), np.float32)
    frame[:, :, 30:33] = (rng.random((2, frames, 3)) < 0.4).astype(np.float32)
    own = frame[:, :, 30:33] @ rng.gamma(0.3, size=(2, 3, 40)).astype(np.float32)
    playing = np.broadcast_to(frame.any(2)[..., None] + 0.01, own.shape)
    return own, (0.9 * playing / playing.sum(0)).astype(np.float32), 0 * frame, frame


@pytest.mark.parametrize("seed", range(3))
def test_notes_that_also_sound_apart_are_separated_where_they_sound_together(seed):
    own, masks, onset, frame = duet(seed)
    better = refine(masks, own.sum(0) ** 2, onset, frame, np.zeros(2, bool), 8)
    before, after = (((its * own.sum(0) - 0.9 * own) ** 2).sum() for its in (masks, better))
    assert after < 0.3 * before
    assert better.min() >= 0
    np.testing.assert_allclose(better.sum(0), masks.sum(0), rtol=1e-4)


@pytest.mark.parametrize("frames", [1, 3, 50])
@pytest.mark.parametrize("level", [0, 1e-12, 1e6])
def test_any_length_and_level_gives_masks(frames, level):
    own, masks, _, frame = duet(0, frames)
    better = refine(masks, level * own.sum(0) ** 2, frame, frame, np.array([False, True]), 8)
    np.testing.assert_allclose(better.sum(0), masks.sum(0), rtol=1e-4)
