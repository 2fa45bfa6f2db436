"""MagnaTagATune (Law et al., 2009): its table of tags, and the folders 0 to f of its clips."""

import functools
import re
from pathlib import Path

from jaxslots.data import report, sources
from jaxslots.data.annotated.annotated_audio import read_song
from jaxslots.data.annotated.annotated_builder import AnnotatedBuilder, Labelled
from jaxslots.data.builder import Identity, Settings
from jaxslots.io import text_tables

TABLE = "annotations_final.csv"
# The 50 commonest, on which papers are compared.
TOP_TAGS = tuple(
    """
    guitar classical slow techno strings drums electronic rock fast piano ambient beat violin vocal synth female
    indian opera male singing vocals no_vocals harpsichord loud quiet flute woman male_vocal no_vocal pop soft sitar
    solo man classic choir voice new_age dance male_voice female_vocal beats harp cello no_voice weird country metal
    female_voice choral
    """.split()  # noqa: SIM905
)
_FLAGS = {"1": True, "true": True, "0": False, "false": False, "": False}
_FOLDERS = {"train": "0123456789ab", "validation": "c", "test": "def"}


class MagnaTagATune(AnnotatedBuilder):
    """The clips that have one of the 50 commonest tags, split by folder."""

    shard_size = 256
    settings = ("path",)

    def find(self, split: str, data: Settings) -> Identity:
        (root,) = sources.folders(data.path, (), f"MagnaTagATune, with its {TABLE}")
        clips = root / "mp3" if (root / "mp3").is_dir() else root
        listed = [its for its in _read_table(root / TABLE) if its[0][0] in _FOLDERS.get(split, "")]
        self.items = [
            Labelled(clips, clips / name, (), tags) for name, tags in listed if {*tags} & {*TOP_TAGS}
        ]
        self.read = lambda song: read_song(song, self.rate)
        if untagged := len(listed) - len(self.items):
            report.skip(f"{untagged} {split} clip(s) of {root}: they have none of the 50 commonest tags")
        return {"songs": [song.identity for song in self.items], "rate": self.rate}


def _read_table(path: Path) -> list[tuple[str, tuple[str, ...]]]:
    """Each clip's path and tags. A column that is not mostly flags, such as an index, is not a tag."""
    records = text_tables.records(path, ("mp3_path",))
    flags = [{name: _flag(cell) for name, cell in row.items()} for _, row in records]
    tags = [
        name
        for name in (flags[0] if flags else ())
        if not re.fullmatch(r"|clip_id|mp3_path|id|index|unnamed_\d+", name)
        and 2 * sum(row[name] is not None for row in flags) > len(flags)
    ]
    clips = []
    for (line, row), own in zip(records, flags, strict=True):
        name = row["mp3_path"].replace("\\", "/").removeprefix("./")
        if not re.match("[0-9a-f]/", name):
            report.skip(f"{path}, line {line}: {name[:40]!r} is not a clip in one of the folders 0 to f")
        elif bad := next((tag for tag in tags if own[tag] is None), None):
            report.skip(f"{path}, line {line}: {bad} is {row[bad][:20]!r}, and not 0 or 1")
        else:
            clips.append((name, tuple(tag for tag in tags if own[tag])))
    return clips


@functools.lru_cache(64)
def _flag(cell: str) -> bool | None:
    value = text_tables.number(cell)
    return _FLAGS.get(cell.casefold() if value is None else f"{value:g}")
