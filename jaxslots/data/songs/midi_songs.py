"""Any folder of MIDI files, rendered to stems by FluidSynth and from recorded notes."""

from collections.abc import Sequence
from pathlib import Path
from typing import Any

from jaxslots.data import sources
from jaxslots.data.rendering import Renderer
from jaxslots.data.songs.song_builder import Maker, SongBuilder
from jaxslots.data.splits import members, split_by_name
from jaxslots.io import files


class MidiSongs(SongBuilder):
    """MIDI files, rendered. A training song gives several varied excerpts; a held-out song is played as written."""

    def __init__(
        self,
        data_dir: files.PathLike,
        split: str,
        *,
        path: str,
        extra_paths: Sequence[str],
        held_out: Sequence[float],
        pedal: bool,
        soundfonts: Sequence[str],
        renditions: int,
        rendition_seconds: float,
        held_out_seconds: float,
        note_paths: Sequence[str] = (),
        expression: float = 0.0,
    ) -> None:
        midis = split_midis(sources.midi_files(path, extra_paths), split, held_out)
        self._renderer = Renderer(
            split, soundfonts, renditions, rendition_seconds, held_out_seconds, note_paths
        )
        self.items = self._renderer.takes_of(midis)
        self.read = lambda take: self._renderer.song(*take, pedal, expression)
        super().__init__(data_dir, split, identity(self._renderer, midis, pedal, expression))

    def makers(self) -> Sequence[Maker]:
        self._renderer.open(self.held)
        return super().makers()


def split_midis(midis: Sequence[Path], split: str, held_out: Sequence[float]) -> list[Path]:
    """Those of a split."""
    return members(split, midis, split_by_name([file.stem for file in midis], held_out))


def identity(renderer: Renderer, midis: Sequence[Path], pedal: bool, expression: float) -> dict[str, Any]:
    """What decides the results of `renderer.song`."""
    songs = [(file.stem, sources.quick_digest(file)) for file in midis]
    return renderer.identity(songs, pedal, expression=renderer.takes and expression)
