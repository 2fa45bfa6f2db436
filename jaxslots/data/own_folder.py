"""Tells what a user's folder holds, so that a trained model needs only `data.path` to be scored or tuned on it."""

from collections.abc import Mapping
from pathlib import Path
from typing import Any

from jaxslots.data import sources
from jaxslots.io import audio as audio_io
from jaxslots.io import files

_SCORED_CHORDS = 2000


def settings_for(data: Mapping[str, Any], scoring: bool = False) -> dict[str, Any]:
    """What to change in a `config.data` that was written for other data than its `path`."""
    if not data["path"] or files.is_remote(data["path"]) or not Path(data["path"]).is_dir():
        return {}
    found = list(files.walk(Path(data["path"])))
    changes: dict[str, Any] = {"name": _dataset(data["name"], found)}
    if data["name"] in ("sung_songs", "stem_songs"):
        from jaxslots.data.singing.recordings import singer_of

        singers = {singer_of(file.parent.name) for file in found}
        if not singers.issuperset((*data["validation_singers"], *data["test_singers"])):
            changes |= {"validation_singers": (), "test_singers": ()}
    if data["name"] == "varied_chords":
        changes["soundfonts"] = tuple(font for font in data["soundfonts"] if Path(font).is_file())
        if scoring:  # Its held-out chords are made of the recordings alone.
            changes |= {"soundfonts": (), "synthetic_notes": 0, "chords": min(data["chords"], _SCORED_CHORDS)}
    return {f"data.{key}": value for key, value in changes.items() if value != data[key]}


def _dataset(name: str, found: list[Path]) -> str:
    """Recordings are read as they are. MIDI files are rendered only if most of them have none."""
    recordings = sum(file.suffix.lower() in audio_io.SUFFIXES for file in found)
    is_recorded = 2 * recordings > sum(file.suffix.lower() in sources.MIDI_SUFFIXES for file in found)

    def has(pattern: str) -> bool:
        return any(file.match(pattern) for file in found)

    if name in ("midi_songs", "midi_scores") and is_recorded:
        return "slakh" if has("Track*/metadata.yaml") else "own_songs"
    if name == "annotated_midi" and is_recorded:
        return "magnatagatune" if has("annotations_final.csv") else "annotated_audio"
    if name == "maps" and not has("MAPS_MUS-*"):
        return "maestro" if has("maestro-v*") else "own_piano" if is_recorded else "piano_midi"
    if name == "speakers" and has("mix_*/*") and has("s1/*"):
        return "librimix"
    return name
