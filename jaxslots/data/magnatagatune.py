"""MagnaTagATune (Law et al., 2009): its table of tags, and the folders 0 to f of its clips."""

import csv
import functools
from pathlib import Path

from jaxslots import files
from jaxslots.data import sources
from jaxslots.data.annotated import AnnotatedBuilder, Labelled
from jaxslots.data.annotated_audio import read_song
from jaxslots.data.annotation_files import tag_name
from jaxslots.data.song_builder import Maker
from jaxslots.errors import JaxslotsError

TABLE = "annotations_final.csv"
# The 50 commonest, on which papers are compared.
TOP_TAGS = (
    *("guitar", "classical", "slow", "techno", "strings", "drums", "electronic", "rock", "fast", "piano"),
    *("ambient", "beat", "violin", "vocal", "synth", "female", "indian", "opera", "male", "singing"),
    *(
        "vocals",
        "no_vocals",
        "harpsichord",
        "loud",
        "quiet",
        "flute",
        "woman",
        "male_vocal",
        "no_vocal",
        "pop",
    ),
    *("soft", "sitar", "solo", "man", "classic", "choir", "voice", "new_age", "dance", "male_voice"),
    *(
        "female_vocal",
        "beats",
        "harp",
        "cello",
        "no_voice",
        "weird",
        "country",
        "metal",
        "female_voice",
        "choral",
    ),
)
_FOLDERS = {"train": "0123456789ab", "validation": "c", "test": "def"}


class MagnaTagATune(AnnotatedBuilder):
    """The clips that have one of the 50 commonest tags, split by folder."""

    shard_size = 256

    def __init__(self, data_dir: files.PathLike, split: str, rate: int, *, path: str) -> None:
        (root,) = sources.folders(path, (), f"MagnaTagATune, with its {TABLE}")
        clips = root / "mp3" if (root / "mp3").is_dir() else root
        self.rate, self._songs = (
            rate,
            [
                Labelled(clips, clips / name, (), tags)
                for name, tags in _read_table(root / TABLE)
                if name[:1] in tuple(_FOLDERS.get(split, "")) and set(tags) & set(TOP_TAGS)
            ],
        )
        super().__init__(data_dir, split, {"songs": [song.identity for song in self._songs], "rate": rate})

    def makers(self) -> list[Maker]:
        return [functools.partial(read_song, song, self.rate) for song in self._songs]


def _read_table(path: Path) -> list[tuple[str, tuple[str, ...]]]:
    lines = [line for line in files.read_text(path).splitlines() if line.strip()]
    try:
        rows = list(csv.DictReader(lines, delimiter=max("\t,;", key="".join(lines[:1]).count), restval=""))
    except csv.Error as error:
        raise JaxslotsError(f"{path}: {error}") from error
    if not rows or "mp3_path" not in rows[0]:
        raise JaxslotsError(f"{path}: expected a column mp3_path, and one for each tag")
    return [
        (
            row["mp3_path"],
            tuple(tag_name(tag) for tag, value in row.items() if value == "1" and tag != "clip_id"),
        )
        for row in rows
    ]
