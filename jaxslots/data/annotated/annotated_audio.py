"""Recordings with annotations, laid out as in Isophonics, Billboard, Ballroom or RWC, or side by side."""

from collections.abc import Sequence

from jaxslots.data import report, sources
from jaxslots.data.annotated import annotated_builder
from jaxslots.data.annotated.annotated_builder import AnnotatedBuilder, AnnotatedSong, Labelled
from jaxslots.data.builder import Identity, Settings
from jaxslots.data.splits import split_by_folder
from jaxslots.io import audio as audio_io
from jaxslots.music.instruments import NO_INSTRUMENT

_SPARE_SECONDS = 2.0  # By which labels may outlast their recording with no warning.


class AnnotatedAudio(AnnotatedBuilder):
    """Recordings with beats, chords, keys or tags."""

    settings = ("path", "extra_paths", "held_out")

    def find(self, split: str, data: Settings) -> Identity:
        found = find(data.path, data.extra_paths)
        names = [song.name for song in found]
        self.items = self.choose(found, names, split_by_folder(names, data.held_out, self.unit), split)
        self.read = lambda song: read_song(song, self.rate)
        return {"songs": [song.identity for song in self.items], "rate": self.rate}


def find(path: str, extra_paths: Sequence[str]) -> list[Labelled]:
    """The recordings in those folders, with their annotation files."""
    return annotated_builder.find(
        path, extra_paths, lambda root: sources.find_audio(root, True), "recordings"
    )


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
        song.name, {NO_INSTRUMENT: sound}, None, rate, annotations=labels.excerpt(0, seconds)
    )
