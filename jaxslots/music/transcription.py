"""What `transcribe` returns."""

import functools
from collections.abc import Iterable
from typing import TYPE_CHECKING, NamedTuple

from jaxslots import display, files, saving
from jaxslots.audio.tuning import STANDARD
from jaxslots.errors import JaxslotsError
from jaxslots.music import midi_writer
from jaxslots.music.analysis import Analysis
from jaxslots.music.contours import Contour
from jaxslots.music.instruments import INSTRUMENTS
from jaxslots.music.note_table import NoteTable
from jaxslots.music.synthesis import sketch
from jaxslots.music.tempo_map import TempoMap

if TYPE_CHECKING:
    from matplotlib.figure import Figure


def check_threshold(threshold: float | None) -> None:
    """Raises JaxslotsError unless the threshold for notes is None, or between 0 and 1."""
    if threshold is not None and not 0 < threshold < 1:
        raise JaxslotsError(f"the threshold must be above 0 and below 1, not {threshold:g}")


class Note(NamedTuple):
    """One note of a transcription."""

    onset: float  # In seconds.
    offset: float
    pitch: int  # A MIDI number; for the drums, a General MIDI key.
    velocity: int
    instrument: str


class Transcription:
    """The notes of a recording of `seconds`.

    Attributes:
        tuning: The frequency of the recording's A, in hertz. Pitches and bends are counted from it.
    """

    _saved: tuple[str, ...] = ()  # The fingerprints of the files that `save` has written.

    def __init__(
        self, table: NoteTable, seconds: float, *, tuning: float = STANDARD, contours: Iterable[Contour] = ()
    ) -> None:
        """`contours` say how notes bend. A note without one is straight, and one without a note is ignored."""
        self.tuning, self._contours = tuning, tuple(contours)
        self._table, self._seconds = table[table["onset"] < seconds], seconds
        self._table["offset"] = self._table["offset"].clip(None, seconds)

    @functools.cached_property
    def notes(self) -> tuple[Note, ...]:
        """In order of onset."""
        return tuple(Note(*row[:4], INSTRUMENTS[row[4]]) for row in self._table.tolist())  # type: ignore[call-arg]

    @property
    def instruments(self) -> tuple[str, ...]:
        """Those that have notes, in the order of the MIDI file's tracks."""
        return tuple(INSTRUMENTS[i] for i in sorted(set(self._table["instrument"].tolist())))

    def save(
        self,
        path: files.PathLike,
        tempo: float = 120.0,
        *,
        beats: Analysis | None = None,
        bends: bool = False,
        overwrite: bool = False,
    ) -> None:
        """Writes a MIDI file. `tempo` sets the grid that an editor shows; the notes keep their times.

        With `beats`, from `analyze` of the same recording, the grid follows its beats and bars, if it has any.
        With `bends`, vibrato and slides are written as pitch bends, wherever the notes of a track move together.
        A different file at `path` is kept as `path.~1~`, unless this result wrote it or `overwrite` is set.
        """
        found = beats is not None and beats.tempo is not None
        grid = TempoMap.through(beats.beats or (), beats.downbeats or ()) if beats and found else tempo
        content = midi_writer.to_midi(self._table, grid, self._contours if bends else ())
        self._saved = (*self._saved, saving.save_bytes(path, content, overwrite, self._saved))

    def figure(self) -> "Figure":
        """A piano roll."""
        from jaxslots.music.figures import piano_roll

        return piano_roll(self._table, self._seconds)

    def __repr__(self) -> str:
        return f"Transcription({len(self._table)} notes: {', '.join(self.instruments) or 'no instrument'})"

    def _repr_html_(self) -> str:
        table, names = self._table, self.instruments
        several = [(name, table[table["instrument"] == INSTRUMENTS.index(name)]) for name in names]
        parts = [("all together", table), *several] if len(names) > 1 else several
        held = min(self._seconds, display.seconds_each(len(parts)))
        clips = [(f"{name} ({_count(its)})", sketch.notes(its, held, display.RATE)) for name, its in parts]
        title = f"{_count(table)}, played here as plain tones" if len(table) else "No notes"
        return display.page(title, self.figure(), clips, seconds=self._seconds)


def _count(notes: NoteTable) -> str:
    return f"{len(notes)} note{'s' * (len(notes) != 1)}"
