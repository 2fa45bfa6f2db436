"""The data sets by name. This module is light: TFDS is imported only when one is opened."""

import importlib
from collections.abc import Mapping
from typing import TYPE_CHECKING, Any, NamedTuple

from jaxslots import files
from jaxslots.errors import JaxslotsError, check_choice

if TYPE_CHECKING:
    from jaxslots.data.builder import Builder


class Entry(NamedTuple):
    builder: str
    settings: tuple[str, ...]  # The keys of `config.data` that the builder takes.
    summary: str


_JAZZNET, _JSB = ("bank",), ("bank", "path", "download")
DATASETS = {
    "jazznet_multi": Entry("chords.JazznetMulti", _JAZZNET, "JazzNet's chords on piano, violin and flute"),
    "jazznet_single": Entry("chords.JazznetSingle", _JAZZNET, "JazzNet's chords on piano"),
    "jazznet_tiny": Entry("chords.JazznetTiny", _JAZZNET, "a few hundred chords of jazznet_multi"),
    "jsb_multi": Entry("chords.JsbMulti", _JSB, "Bach's chords on piano, violin and flute; needs data.path"),
    "jsb_single": Entry("chords.JsbSingle", _JSB, "Bach's chords on piano; needs data.path"),
    "varied_chords": Entry(
        "varied_chords.VariedChords",
        ("path", "soundfonts", "synthetic_notes", "chords"),
        "random chords of SoundFont, synthetic and recorded notes",
    ),
}


def open_dataset(settings: Mapping[str, Any]) -> "Builder":
    """The data set that `config.data` describes, built first if need be."""
    check_choice("data.name", settings["name"], DATASETS)
    entry = DATASETS[settings["name"]]
    if settings["path"] and "path" not in entry.settings:
        raise JaxslotsError(f"{settings['name']} reads no data.path; did you mean to set data.name?")
    module, name = entry.builder.split(".")
    builder = getattr(importlib.import_module(f"jaxslots.data.{module}"), name)(
        settings["dir"] or files.cache_dir() / "data", **{key: settings[key] for key in entry.settings}
    )
    builder.prepare()
    return builder
