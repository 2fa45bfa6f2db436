"""MagnaTagATune (Law et al., 2009): its table of tags, and the folders 0 to f of its clips."""

import functools
from pathlib import Path

from jaxslots import files
from jaxslots.data import sources, text_tables
from jaxslots.data.annotated.annotated_audio import read_song
from jaxslots.data.annotated.annotated_builder import AnnotatedBuilder, Labelled
from jaxslots.data.songs.song_builder import Maker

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
    return [
        (row["mp3_path"], tuple(tag for tag, value in row.items() if value == "1" and tag != "clip_id"))
        for _, row in text_tables.records(path, ("mp3_path",))
    ]
