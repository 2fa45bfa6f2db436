"""The command line's process-wide settings."""

import argparse
import ctypes
import importlib.util
import logging
import os
import subprocess
import sys

import jax
import pytest
from jaxlib import xla_client

from jaxslots.cli import runtime
from jaxslots.devices import slurm
from tests.helpers import cluster, finish


@pytest.mark.parametrize("logger", ["asyncio", "absl"])
def test_only_orbaxs_own_failures_are_kept_out_of_the_log(logger):
    def is_shown(module):
        try:
            exec("raise ValueError", {"__name__": module})
        except ValueError:
            record = logging.LogRecord(logger, logging.ERROR, "", 0, "never retrieved", (), sys.exc_info())
        return bool(logging.getLogger(logger).filter(record))

    runtime.start(argparse.Namespace())
    assert is_shown("gcsfs.core") and not is_shown("orbax.checkpoint.futures")


@pytest.mark.parametrize(
    ("plugin", "device", "platforms", "tuned"),
    [
        ("libtpu", "accel0", "", False),
        ("jax_plugins", "nvidia0", "", False),
        ("jax_plugins", "nvidia0", "cpu", True),
        ("libtpu", "nvidia0", "", True),
    ],
)
def test_malloc_is_left_alone_on_an_accelerators_host(
    plugin, device, platforms, tuned, tmp_path, monkeypatch
):
    calls = []
    (tmp_path / device).touch()
    monkeypatch.setattr(runtime, "_DEVICES", tmp_path)
    monkeypatch.setattr(runtime.os, "environ", {"JAX_PLATFORMS": platforms})
    monkeypatch.setattr(sys, "platform", "linux")
    monkeypatch.setattr(importlib.util, "find_spec", lambda name: name == plugin)
    monkeypatch.setattr(ctypes, "CDLL", lambda _: argparse.Namespace(mallopt=lambda *its: calls.append(its)))
    runtime.keep_freed_memory()
    monkeypatch.undo()
    assert bool(calls) == tuned


@pytest.mark.parametrize(
    ("command", "chosen", "preallocates"),
    [
        ({"audio": []}, {}, False),
        ({}, {}, True),
        ({"audio": []}, {"XLA_PYTHON_CLIENT_PREALLOCATE": "true"}, True),
        ({"audio": []}, {"XLA_PYTHON_CLIENT_MEM_FRACTION": ".5"}, True),
    ],
)
def test_inference_takes_gpu_memory_as_it_needs_it_unless_told_otherwise(
    command, chosen, preallocates, monkeypatch
):
    others = {name: value for name, value in os.environ.items() if "_CLIENT_" not in name}
    monkeypatch.setattr(os, "environ", others | chosen)
    monkeypatch.setattr(runtime, "_collect_seldom", lambda: None)
    runtime.start(argparse.Namespace(**command))
    assert xla_client.generate_pjrt_gpu_plugin_options().get("preallocate", True) == preallocates


def test_the_users_code_is_run_and_finds_the_modules_beside_it(tmp_path, capsys, monkeypatch):
    monkeypatch.setattr(sys, "path", [*sys.path])
    (tmp_path / "mine.py").write_text("import beside_mine")
    (tmp_path / "beside_mine.py").write_text("print('run')")
    runtime.start(argparse.Namespace(code=[tmp_path / "mine.py"]))
    assert capsys.readouterr().out == "run\n"


def start(code, cache, **env):
    """A process that has no compilation cache but the one in `cache`."""
    others = {name: value for name, value in os.environ.items() if name != "JAX_COMPILATION_CACHE_DIR"}
    env = {**others, "JAXSLOTS_CACHE": str(cache), "JAX_PERSISTENT_CACHE_MIN_COMPILE_TIME_SECS": "0", **env}
    code = f"import jax\nfrom argparse import Namespace\nfrom jaxslots.cli import runtime\n{code}"
    pipes = {"stdout": subprocess.PIPE, "stderr": subprocess.PIPE, "text": True}
    return subprocess.Popen([sys.executable, "-c", code], env=env, **pipes)


@pytest.mark.quick
def test_a_torn_compiled_program_is_replaced_in_silence(tmp_path):
    code = """
import os, pathlib
runtime.start(Namespace())
hits = []
jax.monitoring.register_event_listener(lambda event, **_: hits.append(event.endswith("cache_hits")))
jax.jit(jax.lax.sin)(1.0)
[entry] = pathlib.Path(os.environ["JAXSLOTS_CACHE"], "compiled").glob("*-cache")
for _ in range(2):
    entry.write_bytes(entry.read_bytes()[:100])
    for _ in range(2):
        jax.clear_caches()
        jax.jit(jax.lax.sin)(1.0)
        print(sum(hits))
"""
    assert finish(start(code, tmp_path)) == ("0\n1\n1\n2\n", "")


def test_hosts_use_the_compilation_cache_only_if_all_see_it(tmp_path):
    code = """
from jaxslots.cli import compilation_cache
runtime.start(Namespace(distributed=False, coordinator={1!r}, processes={3}, process_id={5}))
jax.jit(jax.lax.sin)(1.0)
jax.config.update("jax_enable_compilation_cache", True)
jax.config.update("jax_compilation_cache_dir", {shared!r})
compilation_cache.set_up(connected=True)
jax.jit(jax.lax.cos)(1.0)
"""
    shared = tmp_path / "shared"
    hosts = [start(code.format(*its, shared=str(shared)), tmp_path / f"home{its[5]}") for its in cluster(2)]
    for host in hosts:
        finish(host)
    assert not list(tmp_path.glob("home*/compiled/*"))
    assert [entry.name.partition("-")[0] for entry in shared.iterdir()] == ["jit_cos"]


def test_xla_keeps_no_cache_of_its_own_in_a_bucket(monkeypatch):
    changed = {}
    monkeypatch.setattr(type(jax.config), "values", {"jax_compilation_cache_dir": "gs://bucket/compiled"})
    monkeypatch.setattr(jax.config, "update", changed.__setitem__)
    runtime.start(argparse.Namespace())
    assert changed == {"jax_persistent_cache_enable_xla_caches": "none"}


EIGHT = {"CUDA_VISIBLE_DEVICES": "0,1,2,3,4,5,6,7"}


@pytest.mark.parametrize(
    ("tasks", "env", "gpus"),
    [
        ("1(x4)", EIGHT, []),
        ("8(x4)", EIGHT, [1]),
        ("8(x2),2,8", EIGHT, [4, 5, 6, 7]),
        ("8(x4)", {"CUDA_VISIBLE_DEVICES": "0"}, []),
        ("2(x4)", {"CUDA_VISIBLE_DEVICES": "0,1,2,3", "SLURM_GPUS_PER_TASK": "a100:4"}, []),
        ("2(x4)", {**EIGHT, "SLURM_GPUS_PER_TASK": "2"}, [2, 3]),
        ("4(x4)", {"ROCR_VISIBLE_DEVICES": "0,1,2,3"}, [1]),
        ("4(x4)", {}, [1]),
    ],
)
def test_a_nodes_gpus_are_shared_among_its_tasks(tasks, env, gpus, monkeypatch):
    step = {"SLURM_STEP_TASKS_PER_NODE": tasks, "SLURM_NODEID": "2", "SLURM_LOCALID": "1"}
    monkeypatch.setattr(os, "environ", step | env)
    assert slurm.own_gpus() == gpus


@pytest.mark.quick
def test_jax_leaves_a_nodes_only_task_all_its_gpus(tmp_path):
    address = cluster(1)[0][1]
    step = {"JOB_ID": 1, "STEP_NODELIST": "127.0.0.1", "NTASKS": 1, "PROCID": 0, "LOCALID": 0}
    env = {f"SLURM_{name}": str(value) for name, value in step.items()} | EIGHT
    code = """
runtime.start(Namespace(distributed=True, coordinator=None, processes=None, process_id=None))
print(jax.config.values["jax_cuda_visible_devices"])
"""
    task = start(code, tmp_path, JAX_COORDINATOR_ADDRESS=address, JAX_COORDINATOR_BIND_ADDRESS=address, **env)
    assert finish(task)[0] == "all\n"
