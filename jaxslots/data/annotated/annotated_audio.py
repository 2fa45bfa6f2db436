"""Recordings with annotations, laid out as in Isophonics, Billboard, Ballroom or RWC, or side by side."""

import functools
from collections.abc import Sequence
from pathlib import Path

from jaxslots.data import report, sources
from jaxslots.data.annotated import annotated_builder
from jaxslots.data.annotated.annotated_builder import AnnotatedBuilder, AnnotatedSong, Labelled
from jaxslots.data.songs.song_builder import Maker
from jaxslots.data.splits import split_by_folder, warn_of_empty_splits
from jaxslots.io import audio as audio_io
from jaxslots.io import files
from jaxslots.music.instruments import NO_INSTRUMENT

_SPARE_SECONDS = 2.0  # By which labels may outlast their recording with no warning.


class AnnotatedAudio(AnnotatedBuilder):
    """Recordings with beats, chords, keys or tags."""

    def __init__(
        self,
        data_dir: files.PathLike,
        split: str,
        rate: int,
        *,
        path: str,
        extra_paths: Sequence[str],
        held_out: Sequence[float],
    ) -> None:
        found = find(path, extra_paths)
        names = [_name(song) for song in found]
        splits = split_by_folder(names, held_out)
        warn_of_empty_splits(splits, held_out, self.unit)
        self.rate, self._songs = rate, self.choose(found, names, splits, split)
        super().__init__(data_dir, split, {"songs": [song.identity for song in self._songs], "rate": rate})

    def makers(self) -> list[Maker]:
        return [functools.partial(read_song, song, self.rate) for song in self._songs]


def find(path: str, extra_paths: Sequence[str]) -> list[Labelled]:
    """The recordings in those folders, with their annotation files."""
    return annotated_builder.find(path, extra_paths, _recordings, "recordings")


def _recordings(root: Path) -> list[Path]:
    return sources.one_of_each_name(sources.find_audio(root))


def _name(song: Labelled) -> str:
    return song.path.relative_to(song.root).with_suffix("").as_posix()


def read_song(song: Labelled, rate: int) -> AnnotatedSong:
    """A recording in mono at `rate`, with the labels that fall within it."""
    labels, sound = song.annotations(), audio_io.read(song.path).mono(rate)
    seconds = len(sound) / rate
    if labels.end() > seconds + _SPARE_SECONDS:
        report.warn(
            f"{song.path}: it ends at {seconds:.1f} s, and its labels go on until {labels.end():.1f} s; "
            "are they in seconds, and of this recording?"
        )
    return AnnotatedSong(
        _name(song), {NO_INSTRUMENT: sound}, None, rate, annotations=labels.excerpt(0, seconds)
    )
