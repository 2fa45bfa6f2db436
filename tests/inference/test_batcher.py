import threading
import time
from concurrent.futures import ThreadPoolExecutor

import jax
import numpy as np
import pytest

from jaxslots.errors import JaxslotsError
from jaxslots.inference import batcher, programs
from jaxslots.inference.batcher import Batcher


def scaled(scale, rows):
    """Each row's result, and the sum of the batch that it was in."""
    return {"own": scale * rows, "batch": rows.sum() + 0 * rows[:, 0]}


def test_threads_share_a_batch_and_each_gets_its_own_row(monkeypatch):
    monkeypatch.setenv("JAXSLOTS_BATCH_SIZE", "3")
    monkeypatch.setattr(batcher, "_FILL_SECONDS", 600)
    network = Batcher(scaled, np.float32(2))
    with ThreadPoolExecutor(3) as pool:
        results = list(pool.map(lambda value: network.submit(np.full(1, value)).result(), [1.0, 10.0, 100.0]))
    assert [(result["own"].tolist(), result["batch"]) for result in results] == [
        ([2], 111),
        ([20], 111),
        ([200], 111),
    ]


@pytest.mark.parametrize("size", [1, 4])
def test_results_come_in_order_and_each_shape_is_traced_once(monkeypatch, size):
    monkeypatch.setenv("JAXSLOTS_BATCH_SIZE", str(size))
    traced, taken = [], []
    network = Batcher(lambda rows: traced.append(rows.shape) or rows + 1)
    examples = [None if n % 5 == 0 else (np.full(1 + n % 2, n),) for n in range(31)]
    for number, result in enumerate(network.map(taken.append(its) or its for its in examples)):
        assert len(taken) == min(number + 1 + network.in_flight, len(examples))
        if examples[number] is None:
            assert result is None
        else:
            np.testing.assert_array_equal(result, examples[number][0] + 1)
    assert number == 30 and sorted(traced) == [(size, 1), (size, 2)]


def test_a_batch_that_fails_costs_only_its_own_examples():
    def checked(rows):
        if rows.min() < 0:
            raise ValueError("a negative row")
        return rows

    network = Batcher(lambda rows: jax.pure_callback(checked, jax.ShapeDtypeStruct((1, 1), "f"), rows))
    for _ in range(3):  # More failures than a device has slots.
        with pytest.raises(Exception, match="a negative row"):
            network.submit(-np.ones(1, "f")).result()
    assert network.submit(np.ones(1, "f")).result() == 1


def test_a_locked_property_is_computed_once():
    class Slow:
        @batcher.locked_property
        def value(self):
            time.sleep(0.01)
            return object()

    slow, ready = Slow(), threading.Barrier(4)
    with ThreadPoolExecutor(4) as pool:
        values = list(pool.map(lambda _: (ready.wait(), slow.value)[1], range(4)))
    assert len(set(values)) == 1


@pytest.mark.parametrize("text", ["0", "-2", "many"])
def test_a_bad_batch_size_is_named(monkeypatch, text):
    monkeypatch.setenv("JAXSLOTS_BATCH_SIZE", text)
    with pytest.raises(JaxslotsError, match="JAXSLOTS_BATCH_SIZE must be a whole number"):
        Batcher(scaled)


def test_a_setting_that_xla_does_not_know_is_done_without(monkeypatch):
    monkeypatch.setitem(programs._QUICK_COMPILATION, "xla_no_such_setting", True)
    network = Batcher(scaled, np.float32(2), compile_quickly=True)
    assert network.submit(np.ones(1)).result()["own"].tolist() == [2]
