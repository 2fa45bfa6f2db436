import numpy as np
from hypothesis import given, settings
from hypothesis import strategies as st

from jaxslots.inference.chunks import Chunks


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
    chunks = Chunks(len(signal), size=10, margin=2, hop=4, lead=2, overhang=3)
    examples = list(chunks.examples(signal))
    firsts = (example and {"first": example[0][3:-3:4]} for example in examples)
    np.testing.assert_array_equal(chunks.join(firsts, {"first": np.float32(0)})["first"], signal[::4])
    assert any(example is None for example in examples)
