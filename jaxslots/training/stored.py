"""The two stored forms of a config: `config.json` in a work directory, and an exported file's header."""

import json
from collections.abc import Mapping
from typing import Any, NamedTuple

from ml_collections import ConfigDict

from jaxslots.errors import JaxslotsError, first_line
from jaxslots.io import files

FORMAT_VERSION = 2

_DEEPEST = 16


class StoredConfig(NamedTuple):
    """A config as it was read, without the defaults of keys that were added since."""

    settings: Mapping[str, Any]
    data_fingerprint: str  # A "*" at its end stands for a part that is not known.


def dump(config: ConfigDict, data_fingerprint: str = "") -> str:
    """A config as JSON, with the format's version."""
    header = {"format_version": FORMAT_VERSION, "data_fingerprint": data_fingerprint}
    return json.dumps({**header, **config.to_dict()}, indent=2) + "\n"


def parse(text: str | bytes, origin: files.PathLike) -> StoredConfig:
    """The inverse of `dump`. Errors name `origin`."""
    try:
        settings = json.loads(text)
    except (ValueError, RecursionError) as error:
        raise JaxslotsError(f"{origin}: its config is not valid JSON ({first_line(error)})") from error
    if (
        not isinstance(settings, dict)
        or not isinstance(settings.get("format_version"), int)
        or "task" not in settings
    ):
        raise JaxslotsError(f"{origin}: it was not written by jaxslots")
    if (version := settings.pop("format_version")) > FORMAT_VERSION:
        raise JaxslotsError(
            f"{origin}: its format version is {version}, and this jaxslots reads up to {FORMAT_VERSION}; upgrade it"
        )
    if _depth(settings) > _DEEPEST:
        raise JaxslotsError(f"{origin}: its config is nested deeper than the limit of {_DEEPEST}")
    fingerprint = str(settings.pop("data_fingerprint", ""))
    return _from_version_1(settings, fingerprint) if version < 2 else StoredConfig(settings, fingerprint)


def _from_version_1(settings: dict[str, Any], fingerprint: str) -> StoredConfig:
    settings = {key: value for key, value in settings.items() if key not in ("revision", "revised")}
    if isinstance(optimizer := settings.get("optimizer"), dict) and optimizer.get("name") == "amsgrad":
        optimizer["name"] = "amsgrad_torch"  # It has the same state, and corrects its bias in another order.
    model = settings.get("model")
    if settings["task"] == "jointist" and isinstance(model, dict) and model.get("design") == "harmonic":
        model["design"] = "fast"
    # It did not hash a user's own examples, and hashed a transcriber otherwise, after the songs' 16 digits.
    if not fingerprint or (settings["task"] == "analysis" and len(fingerprint) > 16):
        fingerprint = fingerprint[:16] + "*"
    return StoredConfig(settings, fingerprint)


def _depth(settings: Any) -> int:
    depth, level = 0, [settings]
    while containers := [value for value in level if isinstance(value, dict | list)]:
        depth += 1
        level = [item for its in containers for item in (its.values() if isinstance(its, dict) else its)]
    return depth
