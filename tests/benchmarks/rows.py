"""Rows that misbehave, for test_gpu_check.py."""

import os
import subprocess
import sys
import time
from pathlib import Path

from benchmarks.gpu_check.turns import take_turn


def raises():
    yield {"kept": 1, "undefined": float("nan")}
    print("noise", end="")
    raise ValueError("wrong")


def crashes():
    yield {}
    os._exit(3)


def lacks_torch():
    yield {}
    raise ModuleNotFoundError(name="torch")


def fits_the_second_time(marker):
    if not Path(marker).exists():
        Path(marker).touch()
        raise RuntimeError("CUDA out of memory")
    yield {"fitted": True}


def waits_with_a_worker(folder):
    worker = subprocess.Popen([sys.executable, "-c", "import time; time.sleep(600)"])
    Path(folder, "pids.part").write_text(f"{os.getpid()} {worker.pid}")
    Path(folder, "pids.part").rename(Path(folder, "pids"))
    while not Path(folder, "seen").exists():
        time.sleep(0.01)
    yield {"went_on": True}


def looks_at_the_others(folder):
    import psutil

    while not Path(folder, "pids").exists():
        time.sleep(0.01)
    others = [psutil.Process(int(pid)) for pid in Path(folder, "pids").read_text().split()]
    take_turn()
    while any(other.status() != psutil.STATUS_STOPPED for other in others):
        time.sleep(0.01)
    Path(folder, "seen").touch()
    yield {"alone": True}


def hangs():
    yield {}
    time.sleep(600)
