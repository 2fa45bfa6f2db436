import functools
import os
import signal
import subprocess
import sys
import threading
import time
import types
from pathlib import Path

import numpy as np
import pytest

from jaxslots.data import workers
from jaxslots.errors import JaxslotsError
from jaxslots.training import feed, mesh
from tests.helpers import make_task

# A script with no `if __name__` guard.
SCRIPT = """
import os, signal, time
import jax, numpy as np
from jaxslots.data import workers

os.environ["JAX_PLATFORMS"] = "an accelerator"
signal.signal(signal.SIGTERM, lambda *_: None)
signal.signal(signal.SIGINT, lambda *_: None)

def make(step):
    return {"step": np.array(step), "on_cpu": np.array(jax.default_backend() == "cpu")}

batches = workers.batches(lambda: make, range(99), 1, 9)
held = next(batches)
os.killpg(0, signal.SIGINT)
os.killpg(0, signal.SIGTERM)
assert [int(next(batches)["step"]) for _ in range(9)] == list(range(1, 10)) and held["on_cpu"]
print(held["step"].shm.name, flush=True)
time.sleep(600)
"""


def test_workers_give_a_host_the_same_rows_after_a_resume(monkeypatch):
    monkeypatch.setattr(mesh, "host_rows", lambda *_: [0, 3])
    monkeypatch.setattr(mesh, "put_batch", lambda _, rows: rows)
    found = []
    for count, start in ((0, 0), (2, 3)):
        task = make_task("recognizer:tiny", data__workers=count, batch_size=4, augment__remix=True)
        trainer = types.SimpleNamespace(task=task, config=task.config, mesh=None)
        with feed.Feed(trainer, start, 8) as batches:
            found.append([next(batches) for _ in range(start, 8)])
            with pytest.raises(StopIteration):
                next(batches)
    np.testing.assert_equal(found[1], found[0][3:])


def test_a_worker_outlives_signals_but_not_the_trainer_and_leaves_no_shared_memory(tmp_path):
    (script := tmp_path / "script.py").write_text(SCRIPT)
    pipes = {"stdout": subprocess.PIPE, "stderr": subprocess.PIPE, "text": True}
    trainer = subprocess.Popen([sys.executable, script], start_new_session=True, **pipes)
    try:
        segment = Path("/dev/shm", trainer.stdout.readline().strip())
        existed = segment.is_file()
    finally:
        trainer.kill()
    assert trainer.communicate(timeout=120) == ("", "")  # The worker holds standard error until it ends.
    assert existed or sys.platform != "linux"
    deadline = time.monotonic() + 120
    while segment.exists():
        assert time.monotonic() < deadline
        time.sleep(0.02)


@pytest.mark.quick
def test_a_killed_worker_is_one_line():
    batches = workers.batches(lambda: lambda _: os.kill(os.getpid(), signal.SIGKILL), range(3), 1, 1)
    with pytest.raises(JaxslotsError, match=r"^an input worker died \(.*-9\)"):
        next(batches)


@pytest.mark.parametrize(
    ("error", "line"),
    [
        (JaxslotsError("damaged"), "^damaged$"),
        (FileNotFoundError(2, "No such file", "a.wav"), "^a.wav: No such file$"),
        (ValueError("bad\nshape"), "^an input worker failed: ValueError: bad; data.workers=0"),
    ],
)
def test_errors_in_a_worker_are_one_line(error, line):
    import cloudpickle

    def fail():
        raise error

    with pytest.raises(JaxslotsError, match=line):
        workers._Job(cloudpickle.dumps(fail))(0)


def test_what_cannot_work_is_refused_before_any_worker_starts(monkeypatch, tmp_path):
    with pytest.raises(JaxslotsError, match="cannot be sent to an input worker"):
        next(workers.batches(functools.partial(print, threading.Lock()), range(3), 1, 1))
    monkeypatch.setattr(workers, "_SHARED_MEMORY", tmp_path)
    with pytest.raises(JaxslotsError, match="--shm-size"):
        next(workers.batches(print, range(3), 1, 1 << 60))
    task = make_task("recognizer:tiny")
    with pytest.raises(JaxslotsError, match="must follow from its config"):
        feed._reopen(type(task), task.config, {}, [0], 7)


@pytest.mark.parametrize(("cores", "free", "count"), [(3, 999, 0), (8, 999, 6), (112, 999, 16), (8, 16, 3)])
def test_the_chosen_count_fits_the_cores_and_the_shared_memory(cores, free, count, monkeypatch, tmp_path):
    monkeypatch.setattr(os, "sched_getaffinity", lambda _: range(cores), raising=False)
    monkeypatch.setattr(workers, "_SHARED_MEMORY", tmp_path)
    monkeypatch.setattr("shutil.disk_usage", lambda _: types.SimpleNamespace(free=free))
    assert workers.choose_count(1) == count
    monkeypatch.setenv("SLURM_CPUS_PER_TASK", "4")
    assert workers.choose_count(1) == min(count, 2)


def test_a_cpu_chooses_no_workers(monkeypatch):
    monkeypatch.setattr(workers, "choose_count", lambda _: 5)
    task = make_task("recognizer:tiny", data__workers=-1)
    with feed.Feed(
        types.SimpleNamespace(task=task, config=task.config, mesh=mesh.make_mesh()), 0, 1
    ) as batches:
        assert batches.workers == 0
