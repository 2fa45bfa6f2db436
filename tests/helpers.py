import functools
import json
import os
import socket
import subprocess
import sys
import time
from pathlib import Path

import jax
import numpy as np

from jaxslots import api, models
from jaxslots.music.bank import FLUIDR3, NoteBank


def make_task(config, **overrides):
    """Write a dot in a key as two underscores."""
    return models.make_task(api.get_config(config, {k.replace("__", "."): v for k, v in overrides.items()}))


def played(task, count):
    """The first training examples of `piano`, `demix` or `analysis`, as the step makes them."""
    examples, keys = task.examples("train"), jax.random.split(jax.random.key(0), count)
    batch = jax.tree.map(lambda *rows: np.stack(rows), *(examples[number] for number in range(count)))
    made = jax.device_get(jax.jit(task.play)(batch, task.constants(), keys))
    return [{name: rows[number] for name, rows in made.items()} for number in range(count)]


@functools.cache
def shipped(name, load=api.load):
    """Loaded and compiled once for all tests of a process."""
    return load(name)


def mutations(whole, count):
    """Seeded damage to a file: cuts, and bytes changed, dropped or repeated, most often in its header."""
    rng = np.random.default_rng(0)
    for _ in range(count):
        content = bytearray(whole)
        for _ in range(rng.integers(1, 4)):
            at, size = rng.integers(min(len(content), rng.choice([64, 1 << 30])) + 1), rng.integers(1, 5)
            own, extreme = bytes(rng.choice(list(whole[:256]), size).tolist()), rng.choice([0, 255]).item()
            changes = [rng.bytes(size), own, bytes([extreme] * size), b"", own * 9]
            content[at : at + size] = changes[rng.integers(len(changes))]
        yield bytes(content[: rng.integers(len(content) + 1) if rng.random() < 0.2 else None])


def logged(workdir):
    return [json.loads(line) for line in (workdir / "metrics.jsonl").read_text().splitlines()]


def bank_notes(*notes):
    """The packaged waveforms of (instrument, pitch) pairs."""
    bank = NoteBank.load(FLUIDR3)
    wanted = [
        (bank.pitch == pitch) & (bank.instrument == bank.instruments.index(name)) for name, pitch in notes
    ]
    return np.concatenate([bank.waveforms[row] for row in wanted])


def _python(code, *args, devices, **env):
    # Collecting garbage less often, and not at exit, saves about two seconds of each process.
    code = f"import atexit, gc, runpy; gc.set_threshold(100_000); atexit.register(gc.freeze)\n{code}"
    tests = Path(__file__).parent
    paths = [str(tests / "no_torch"), str(tests.parent), *filter(None, [os.environ.get("PYTHONPATH")])]
    # Tiny models spend their time compiling, not running.
    quick = {"JAX_DISABLE_MOST_OPTIMIZATIONS": "1", "PYTHONPATH": os.pathsep.join(paths)}
    return subprocess.Popen(
        [sys.executable, "-c", code, *map(str, args)],
        env={**os.environ, "JAX_NUM_CPU_DEVICES": str(devices), **quick, **env},
        stdout=subprocess.PIPE,
        stderr=subprocess.PIPE,
        text=True,
    )


def start(*args, devices=1, prelude="", **env):
    """The real command, in a process of its own."""
    return _python(
        f"{prelude}\nrunpy.run_module('jaxslots', run_name='__main__')", *args, devices=devices, **env
    )


def finish(process, status=0):
    try:
        out, err = process.communicate(timeout=600)
    finally:
        process.kill()
    assert process.returncode == status and "Traceback" not in err, err
    return out, err


def on_devices(count, check):
    """Calls a test file's function in a process that has several devices."""
    finish(_python(f"runpy.run_path({check.__code__.co_filename!r})[{check.__name__!r}]()", devices=count))


def wait_for(condition, process):
    deadline = time.monotonic() + 600
    while not condition():
        assert process.poll() is None, process.stderr.read()
        assert time.monotonic() < deadline
        time.sleep(0.002)


def cluster(count):
    """The arguments of each process."""
    with socket.create_server(("127.0.0.1", 0)) as probe:
        address = f"127.0.0.1:{probe.getsockname()[1]}"
    return [("--coordinator", address, "--processes", count, "--process-id", i) for i in range(count)]


def random_variables(rng, init):
    """Of the shapes that `init` gives, without compiling it, and with no bias at zero."""
    draws = {
        "params": lambda a: rng.normal(0, np.prod(a.shape[:-1]) ** -0.5, a.shape).astype("f"),
        "batch_stats": lambda a: rng.uniform(1, 2, a.shape).astype("f"),
    }
    shapes = jax.eval_shape(init, jax.random.key(0))
    return {name: jax.tree.map(draw, shapes[name]) for name, draw in draws.items() if name in shapes}
