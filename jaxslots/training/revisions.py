"""Lets a run go on with its stored settings after the shipped config that started it has changed.

A config that changes raises its `revision`, and lists the new values in `revised` as "KEY=VALUE". While a setting
still has its listed value, the user has not chosen it, and a run of an earlier revision keeps its own.
"""

from collections.abc import Iterable
from typing import Any

from ml_collections import ConfigDict

from jaxslots.training.config import flatten


def mark(config: ConfigDict, revision: int, keys: Iterable[str]) -> None:
    """Call once `keys` have their new values."""
    config.revision, config.revised = revision, tuple(f"{key}={config[key]}" for key in keys)


def revised_keys(config: ConfigDict) -> list[str]:
    """The settings that still have the value that `config.revised` lists."""
    return [key for key, value in flatten(config).items() if f"{key}={value}" in config.revised]


def kept_settings(config: ConfigDict, stored: ConfigDict) -> dict[str, Any]:
    """What to lay over `config` for it to resume the run that has the config `stored`."""
    if stored.revision >= config.revision:
        return {}
    return {key: stored[key] for key in ("revision", "revised", *revised_keys(config))}
