"""Recordings with annotations, laid out as in Isophonics, Billboard, Ballroom or RWC, or side by side."""

import functools
from collections.abc import Sequence

from jaxslots import files
from jaxslots.audio import io
from jaxslots.data import sources
from jaxslots.data.annotated import annotated_builder
from jaxslots.data.annotated.annotated_builder import AnnotatedBuilder, AnnotatedSong, Labelled
from jaxslots.data.songs.song_builder import Maker, split_by_folder
from jaxslots.music.instruments import NO_INSTRUMENT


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
        found = annotated_builder.find(path, extra_paths, sources.AUDIO_SUFFIXES, "recordings")
        names = [_name(song) for song in found]
        self.rate, self._songs = rate, self.choose(found, names, split_by_folder(names, held_out), split)
        super().__init__(data_dir, split, {"songs": [song.identity for song in self._songs], "rate": rate})

    def makers(self) -> list[Maker]:
        return [functools.partial(read_song, song, self.rate) for song in self._songs]


def _name(song: Labelled) -> str:
    return song.path.relative_to(song.root).with_suffix("").as_posix()


def read_song(song: Labelled, rate: int) -> AnnotatedSong:
    labels, sound = song.annotations(), io.read(song.path).mono(rate)
    return AnnotatedSong(
        _name(song), {NO_INSTRUMENT: sound}, None, rate, labels.excerpt(0, len(sound) / rate)
    )
