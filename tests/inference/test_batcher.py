import threading
import time
from concurrent.futures import ThreadPoolExecutor

import jax
import numpy as np
import pytest

from jaxslots.errors import JaxslotsError
from jaxslots.inference import batcher, programs
from jaxslots.inference.batcher import Batcher
from jaxslots.inference.model import Model
from tests.helpers import on_devices

TWO = Model(None, np.float32(2)).weights


def scaled(scale, rows):
    """Each row's result, and the sum of the batch that it was in."""
    return {"own": scale * rows, "batch": rows.sum() + 0 * rows[:, 0]}


def test_threads_share_a_batch_and_each_gets_its_own_row(monkeypatch):
    monkeypatch.setenv("JAXSLOTS_BATCH_SIZE", "3")
    monkeypatch.setattr(batcher, "_FILL_SECONDS", 600)
    network = Batcher(scaled, TWO)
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
    network = Batcher(lambda _, rows: traced.append(rows.shape) or rows + 1, TWO)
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

    network = Batcher(
        lambda _, rows: jax.pure_callback(checked, jax.ShapeDtypeStruct((1, 1), "f"), rows), TWO
    )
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
        Batcher(scaled, TWO)


def test_a_setting_that_xla_does_not_know_is_done_without(monkeypatch):
    monkeypatch.setitem(programs._QUICK_COMPILATION, "xla_no_such_setting", True)
    network = Batcher(scaled, TWO, compile_quickly=True)
    assert network.submit(np.ones(1)).result()["own"].tolist() == [2]


def test_new_weights_take_effect_and_the_old_are_sent_once():
    model = Model(None, {"params": {"scale": np.float32(2)}})
    network = Batcher(lambda variables, rows: variables["params"]["scale"] * rows, model.weights)
    with programs.metered() as meter:
        assert [network.submit(np.ones((), "f")).result() for _ in range(3)] == [2, 2, 2]
    assert (meter.to_device, meter.to_host) == (4 + 3 * 4, 3 * 4)
    model.variables = {"params": {"scale": np.float32(3)}}
    assert network.submit(np.ones((), "f")).result() == 3
    model.variables["params"]["scale"] = np.float32(5)
    assert network.submit(np.ones((), "f")).result() == 5


def test_the_meter_tells_the_hosts_work_from_the_programs():
    def spin(seconds):
        stop = time.thread_time() + seconds
        while time.thread_time() < stop:
            pass
        return np.float32(0)

    program = programs.Program(lambda seconds: jax.pure_callback(lambda s: spin(float(s)), seconds, seconds))
    program(np.float32(0))
    with programs.metered() as meter:
        spin(0.02)
        program(np.float32(0.2))
    assert 0.02 <= meter.host_seconds < 0.2 <= meter.program_seconds


def work_spreads_over_devices():
    first, second, third = jax.devices()
    barrier = threading.Barrier(3, timeout=300)  # It opens only if three batches run at once.
    compute = Batcher._compute
    network, negate = (
        Batcher(lambda _, rows: rows + 1, TWO, on_device=True),
        Batcher(lambda _, rows: -rows, TWO),
    )
    assert network.submit(np.ones(1)).result().devices() == {first}
    Batcher._compute = lambda *arguments: (barrier.wait(), compute(*arguments))[1]
    results = list(network.map((np.full(1, n),) for n in np.arange(3.0)))
    assert {result.device for result in results} == {first, second, third}
    assert [its[0] for its in negate.map((result,) for result in results[::-1])] == [-3, -2, -1]
    assert programs.Program(sum)(results).tolist() == [6]
    with jax.default_device(third):
        assert programs.Program(sum)([np.ones(1)]).device == third


def test_work_spreads_over_devices_and_results_pass_between_them():
    on_devices(3, work_spreads_over_devices)
