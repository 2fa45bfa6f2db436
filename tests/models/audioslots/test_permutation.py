import numpy as np
from hypothesis import given, settings
from hypothesis import strategies as st

from jaxslots.models.audioslots.permutation import Stitcher


def stitch(pieces, size, overlap):
    stitcher = Stitcher(size, overlap)
    done = [stitcher.add(piece[stitcher.order(piece)]) for piece in pieces]
    return np.concatenate([*done, stitcher.tail], 1)


@settings(derandomize=True, deadline=None)
@given(st.integers(1, 700), st.integers(30, 75), st.integers(1, 150), st.integers(2, 4))
def test_shuffled_chunks_of_any_length_join_into_the_voices(length, overlap, block, count):
    rng = np.random.default_rng(length)
    voices = rng.normal(size=(length, count, 2)).astype("f")
    pieces = [
        w.swapaxes(0, 1) for w in Stitcher(100, overlap).split(np.split(voices, range(block, length, block)))
    ]
    assert all(piece.shape[1] == 100 for piece in pieces[:-1])
    shuffled = pieces[:1] + [rng.permutation(piece) for piece in pieces[1:]]
    np.testing.assert_allclose(stitch(shuffled, 100, overlap), voices.swapaxes(0, 1), atol=1e-5)


def test_a_quiet_overlap_leaves_the_order_to_the_slots():
    rng = np.random.default_rng(0)
    first, second = rng.normal(size=(2, 2, 100)).astype("f")
    first[:, 50:] *= 1e-3
    second[:, :50] = first[::-1, 50:]
    np.testing.assert_array_equal(stitch([first, second], 100, 50)[:, 100:], second[:, 50:])
