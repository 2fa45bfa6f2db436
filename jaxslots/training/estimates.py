"""The reports of `bench --topology` that ship with the package, to print beside measurements."""

import json
from pathlib import Path
from typing import Any

from jaxslots.training import config_files

PATH = Path(__file__).with_name("estimates.json")

# By config and size, and then by topology. "settings" holds the overrides; its batch_size is for one chip.
Estimates = dict[str, dict[str, dict[str, Any]]]


def full_size(name: str) -> str:
    """ "NAME:paper", or "NAME:large" for a shipped network that no paper has."""
    return f"{name}:{'large' if 'large' in config_files.sizes(name) else 'paper'}"


def read() -> Estimates:
    """The recorded estimates that ship with the package."""
    return json.loads(PATH.read_text("utf-8"))
