"""A config's data as one file: writes it, and gives a config that names it the settings that it was made with."""

import json
from collections.abc import Collection, Mapping
from pathlib import Path
from typing import Any

from ml_collections import ConfigDict

from jaxslots.data import catalogue, data_file
from jaxslots.data.path_keys import SOURCE_KEYS
from jaxslots.errors import JaxslotsError, warn
from jaxslots.io import files
from jaxslots.music import sample_bank

_OF_THE_MACHINE = ("file", "dir", "threads", "workers", "download")


def _deciding(names: Collection[str]) -> set[str]:
    """The keys of `config.data` that choose among data sets, or decide the content of these. A file sets no other."""
    own = (key for name in names for key in catalogue.builder_of(name).settings)
    return {"name", "test_collection", "synthesised", *SOURCE_KEYS, *own} - {*_OF_THE_MACHINE}


def write(config: ConfigDict, opened: catalogue.Opened, path: Path, lossless: bool, overwrite: bool) -> None:
    """`opened` are the data sets that the config's task opens."""
    from jaxslots.data import packing

    if not opened:
        raise JaxslotsError(f"the task {config.task} has no prepared data set to write to {path}")
    deciding = _deciding({request.name for request, _ in opened})
    chosen = {key.removeprefix("data.") for key in config.chosen if key.startswith("data.")}
    if left_out := sorted(chosen - deciding - {*_OF_THE_MACHINE}):
        warn(
            f"{path.name} does not hold {', '.join(f'data.{key}' for key in left_out)}; give that to each run"
        )
    settings = {key: value for key, value in config.data.items() if key in deciding}
    header = {
        "config": config.preset or config.task,
        "settings": settings,
        "chosen": sorted(chosen & deciding),
    }
    is_apart = config.data.get("synthesised") and not any("bank" in request.sources for request, _ in opened)
    bank = sample_bank.read_files(catalogue.bank_folder(config.data)) if is_apart and config.data.bank else ()
    packing.pack(path, header, opened, bank, lossless, overwrite)


def changes_for(config: ConfigDict, given: Mapping[str, Any], is_stored: bool) -> dict[str, Any]:
    """What to override besides, if `data.path` names a data file. `config` already holds the `given` overrides.

    A config that `is_stored` with a model takes all of the file's settings, as does the one that the file was made
    for. Any other takes only its sources and what its maker chose, and has to agree with the rest.
    """
    data = config.data
    is_named = data_file.is_data_file(data.path)
    if not is_named and not (data.file and ("data.file" in given or not is_stored)):
        return {"data.file": ""} if data.file and "data.path" in given else {}
    with data_file.reading(path := files.local(data.path if is_named else data.file)) as reader:
        index, made_for = reader.index, str(reader.index["config"])
        names = {index["settings"]["name"], *(entry["request"]["name"] for entry in index["datasets"])}
        for name in names:
            if not any(name in kind for kind in catalogue.KINDS.values()):
                raise JaxslotsError(
                    f"{path} holds the data set {name!r}; name the file that defines it with --code"
                )
            if not any(name in kind and data.name in kind for kind in catalogue.KINDS.values()):
                raise JaxslotsError(
                    f"{path} was made for {made_for!r}, and {config.task} cannot use its {name}"
                )
        deciding = _deciding(names)
        settings = {key: value for key, value in index["settings"].items() if key in deciding and key in data}
        takes_all = is_stored or made_for == (config.preset or config.task)
        free = {*(settings if takes_all else (*SOURCE_KEYS, *index["chosen"]))}
    free -= {key.removeprefix("data.") for key in given if key != "data.path"}
    ours = json.loads(json.dumps({key: data[key] for key in settings}))
    if differing := [key for key in settings if key not in free and settings[key] != ours[key]]:
        listed = "; ".join(f"data.{key} was {settings[key]!r} and is now {ours[key]!r}" for key in differing)
        raise JaxslotsError(f"{path} was made for {made_for!r}, with other settings: {listed}")
    return {f"data.{key}": value for key, value in {"path": "", **settings, "file": str(path)}.items()}
