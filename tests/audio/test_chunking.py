import numpy as np
from hypothesis import given, settings
from hypothesis import strategies as st

from jaxslots.audio.chunking import Chunks, apply_in_chunks


@settings(max_examples=200, derandomize=True, deadline=None, database=None)
@given(st.integers(1, 300), st.integers(1, 40), st.integers(0, 10), st.sampled_from(["", "lead", "align"]))
def test_every_frame_is_kept_from_exactly_one_chunk(frames, stride, margin, ends):
    chunks = Chunks(
        frames, stride + 2 * margin, margin, lead=margin * (ends == "lead"), align_end=ends == "align"
    )
    signal, parts = np.arange(frames), []
    for number in range(len(chunks)):
        parts.append(chunks.read(signal, number)[chunks.kept_slice(number)])
        assert {chunks.containing(frame) for frame in chunks.kept(number)} == {number}
    np.testing.assert_array_equal(np.concatenate(parts), signal)
    if ends == "align":
        assert chunks.start(len(chunks) - 1) + chunks.size == max(frames, chunks.size)


def test_a_network_gets_its_overhang_and_no_silent_chunk():
    signal = np.r_[np.arange(1, 41), np.zeros(200), np.arange(1, 19)].astype("f")
    skipped = []

    def first_sample_of_each_frame(chunks):
        for arguments in chunks:
            skipped.append(arguments is None)
            yield None if arguments is None else arguments[0][3:-3:4, None]

    frames = apply_in_chunks(first_sample_of_each_frame, signal, (1,), size=10, margin=2, hop=4, overhang=3)
    np.testing.assert_array_equal(frames[:][:, 0], signal[::4])
    assert any(skipped)
