import numpy as np
from hypothesis import given, settings
from hypothesis import strategies as st

from jaxslots.data.pipeline import training_batches


class Numbers:
    def __init__(self, count):
        self.count, self.read = count, 0

    def __len__(self):
        return self.count

    def __getitem__(self, index):
        self.read += 1
        return {"number": np.array(index)}


def batches(examples, rows=range(6), seed=0, steps=range(20), threads=1):
    source = training_batches(examples, batch_size=6, rows=rows, seed=seed, steps=steps, threads=threads)
    return np.stack([batch["number"] for batch in source])


@settings(max_examples=8, derandomize=True, deadline=None, database=None)
@given(st.integers(1, 50), st.integers(0, 19), st.integers(0, 2**31 - 1))
def test_epochs_are_whole_and_hosts_and_resumes_see_their_part_of_one_stream(count, start, seed):
    whole, examples = batches(Numbers(count), seed=seed), Numbers(count)
    assert sorted(whole.ravel()[count : 2 * count]) == list(range(count))
    part = batches(examples, rows=[1, 4], seed=seed, steps=range(start, 20), threads=3)
    np.testing.assert_array_equal(part, whole[start:, [1, 4]])
    assert examples.read == part.size


def test_order_changes_with_the_epoch_and_the_seed():
    first, second = batches(Numbers(60)).reshape(2, 60)
    assert (first != second).any()
    assert (first != batches(Numbers(60), seed=1).ravel()[:60]).any()
