"""MoisesDB (Pereira et al., 2023): SONG/STEM/TRACK.wav, where songs and tracks are named by UUIDs."""

import collections
import contextlib
import json
import re
from collections.abc import Iterable
from pathlib import Path

from jaxslots.music.instruments import find_class

# The class of each stem, if it has one. Its authors count percussion as "other" among four stems, and not as drums.
_CLASSES = {
    name: name
    for name in ("vocals", "drums", "bass", "piano", "wind", "other", "other_keys", "other_plucked")
}
_CLASSES |= {"guitar": "electric_guitar", "bowed_strings": "strings", "percussion": "percussive"}
_UUID = re.compile(r"[0-9a-f]{8}(-[0-9a-f]{4}){3}-[0-9a-f]{12}")


def find_songs(recordings: Iterable[Path]) -> dict[Path, dict[Path, int]]:
    """The instrument class of each track, by song. A song is its folder, renamed "Artist - UUID" if that is known."""
    songs: dict[Path, dict[Path, int]] = collections.defaultdict(dict)
    for file in recordings:
        if file.parent.name in _CLASSES and _UUID.fullmatch(file.stem):
            songs[file.parent.parent][file] = find_class(_CLASSES[file.parent.name])
    return {_with_artist(folder): tracks for folder, tracks in songs.items()}


def _with_artist(folder: Path) -> Path:
    """So that an artist's songs can be kept in one split."""
    with contextlib.suppress(OSError, ValueError, LookupError, TypeError):
        artist = re.sub(r"[\W_]+", " ", json.loads((folder / "data.json").read_bytes())["artist"])
        return folder.with_name(f"{artist} - {folder.name}")
    return folder
