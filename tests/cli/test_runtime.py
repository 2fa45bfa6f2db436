"""The command line's process-wide settings."""

import argparse
import ctypes
import importlib.util
import logging
import sys

import pytest

from jaxslots.cli import runtime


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
