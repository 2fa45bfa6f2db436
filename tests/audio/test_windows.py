import numpy as np
from hypothesis import given, settings
from hypothesis import strategies as st

from jaxslots.audio.windows import Windows, cut


@settings(max_examples=200, derandomize=True, deadline=None, database=None)
@given(st.integers(1, 300), st.integers(1, 40), st.integers(0, 10), st.booleans())
def test_windows_answer_for_every_frame_once(frames, step, margin, lead):
    windows, signal = Windows(frames, step + 2 * margin, margin, margin * lead), np.arange(frames)
    parts = []
    for number in range(len(windows)):
        start, kept = windows.start(number), windows.kept(number)
        parts.append(cut(signal, start, windows.size)[kept.start - start : kept.stop - start])
        assert {windows.holding(frame) for frame in kept} == {number}
    np.testing.assert_array_equal(np.concatenate(parts), signal)
