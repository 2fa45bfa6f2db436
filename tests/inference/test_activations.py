import jax
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from jaxslots.inference import programs
from jaxslots.inference.activations import Activations, Budget, Stream
from jaxslots.inference.batcher import Batcher
from jaxslots.inference.chunks import Chunks
from jaxslots.inference.weights import Weights
from jaxslots.io.buffer import cut


@pytest.mark.parametrize(("room", "computed"), [(0, 10), (2, 8), (9, 5)])
def test_what_the_budget_has_no_room_for_is_computed_again(room, computed):
    doubler = Batcher(lambda _, rows: {"twice": 2 * rows}, Weights(dict), on_device=True)
    activations = Activations(doubler, lambda n: (np.full(4, n, "f"),) if n else None, 6, Budget(16 * room))
    with programs.metered() as meter:
        passes = [[its and its["twice"] for its in activations] for _ in range(2)]
    assert (meter.calls.total(), meter.to_device, meter.to_host) == (computed, 16 * computed, 0)
    for silent, *results in passes:
        assert silent is None and [result[0] for result in results] == [2, 4, 6, 8, 10]


@settings(max_examples=25, derandomize=True, deadline=None, database=None)
@given(
    st.integers(1, 90), st.sampled_from([3, 20]), st.integers(1, 30), st.sampled_from(["", "lead", "align"])
)
def test_a_stream_gives_windows_of_the_whole(frames, length, step, ends):
    chunks = Chunks(frames, size=11, margin=2, lead=2 * (ends == "lead"), align_end=ends == "align")
    whole = np.outer(np.arange(1, frames + 1) * (np.arange(frames) // 30 != 1), [1, -1]).astype("f")
    stream = Stream(chunks, (example and jax.device_put(example[0]) for example in chunks.examples(whole)))
    for start in range(-25, frames + 5, step):
        window = stream.window(start, length)
        np.testing.assert_array_equal(
            np.zeros((length, 2)) if window is None else window, cut(whole, start, length)
        )
