"""The reports of `bench --topology` that ship with the package, to print beside measurements."""

import json
import runpy
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import jax

from jaxslots.io import files
from jaxslots.training import config_files

PATH = Path(__file__).with_name("estimates.json")

# By config and size, and then by topology. "settings" holds the overrides; its batch_size is for one chip.
Estimates = dict[str, dict[str, dict[str, Any]]]


def full_size(name: str) -> str:
    """ "NAME:paper", or "NAME:large" for a shipped network that no paper has."""
    path = config_files.shipped().get(name)
    large = path and "large" in runpy.run_path(str(path)).get("SIZES", ())
    return f"{name}:{'large' if large else 'paper'}"


def read() -> Estimates:
    """The recorded estimates that ship with the package."""
    return json.loads(PATH.read_text("utf-8"))


def record(config: str, topology: str, settings: Mapping[str, Any], report: Mapping[str, Any]) -> None:
    """Replaces one entry. Several compilations may record at once."""
    import filelock

    figures = {
        key: float(f"{value:.5g}") if isinstance(value, float) else value
        for key, value in report.items()
        if key == "input_data" or not isinstance(value, str)
    }
    files.cache_dir().mkdir(parents=True, exist_ok=True)
    with filelock.FileLock(files.cache_dir() / "estimates.lock"):
        known = read()
        known.setdefault(config, {})[topology] = {
            "jax": jax.__version__,
            "settings": dict(settings),
            **figures,
        }
        files.write_json(PATH, dict(sorted(known.items())))
