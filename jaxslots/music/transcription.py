"""What `transcribe` returns."""

import functools
from collections.abc import Iterable
from typing import TYPE_CHECKING, NamedTuple

from jaxslots.errors import JaxslotsError
from jaxslots.io import display, files, saving
from jaxslots.music import midi_writer, note_table, quantization
from jaxslots.music.analysis import Analysis
from jaxslots.music.contours import Contour
from jaxslots.music.instruments import INSTRUMENTS
from jaxslots.music.note_selection import Pitch, Selection
from jaxslots.music.note_table import NoteTable
from jaxslots.music.synthesis import sketch
from jaxslots.music.tempo_map import TempoMap
from jaxslots.music.tuning import STANDARD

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

    def __init__(
        self,
        table: NoteTable,
        seconds: float,
        *,
        tuning: float = STANDARD,
        contours: Iterable[Contour] = (),
        presses: NoteTable = note_table.EMPTY,
    ) -> None:
        """`contours` say how notes bend. A note without one is straight, and one without a note is ignored.

        `presses` are those of the sustain pedal, each from its onset to its offset.
        """
        self.tuning, self._contours = tuning, tuple(contours)
        self._table, self._presses, self._seconds = _until(table, seconds), _until(presses, seconds), seconds

    @functools.cached_property
    def notes(self) -> tuple[Note, ...]:
        """In order of onset."""
        return tuple(Note(*row[:4], INSTRUMENTS[row[4]]) for row in self._table.tolist())  # type: ignore[call-arg]

    @property
    def instruments(self) -> tuple[str, ...]:
        """Those that have notes, in the order of the MIDI file's tracks."""
        return tuple(INSTRUMENTS[i] for i in sorted(set(self._table["instrument"].tolist())))

    @property
    def pedal(self) -> tuple[tuple[float, float], ...]:
        """When the sustain pedal goes down and comes up, for each press. Only `piano` finds any."""
        return tuple(self._presses[["onset", "offset"]].tolist())

    def select(self, *, shortest: float = 0.0, lowest: Pitch = 0, highest: Pitch = 127) -> "Transcription":
        """The notes that last `shortest` seconds or more, from the pitch `lowest` to `highest`, and all drums.

        A pitch is a MIDI number, or a name such as "C#4".
        """
        notes = Selection(shortest, lowest, highest)(self._table)
        return Transcription(
            notes, self._seconds, tuning=self.tuning, contours=self._contours, presses=self._presses
        )

    def save(
        self,
        path: files.PathLike,
        tempo: float | None = 120.0,
        *,
        beats: Analysis | None = None,
        meter: int | None = None,
        quantize: int | None = None,
        bends: bool = False,
        overwrite: bool = False,
    ) -> None:
        """Writes a MIDI file; or if `path` ends in .csv, a table of the notes.

        `tempo` and `meter`, the beats in a bar, set the grid that an editor shows. With `beats`, from `analyze` of
        the same recording, the grid follows its beats and bars if it has any, and its keys are the key signatures.
        Notes keep their times, unless `quantize` snaps them to the grid: 16 for sixteenths, 12 for eighth triplets.
        With `bends`, vibrato and slides are written as pitch bends, wherever the notes of a track move together.
        A different file at `path` is kept as `path.~1~`, unless `overwrite` is set.
        """
        quantization.check_division(quantize)
        if not isinstance(beats, Analysis | None):
            raise JaxslotsError(f"beats takes the whole result of `analyze`, not a {type(beats).__name__}")
        if beats is not None and beats.tempo is not None:
            grid = TempoMap.through(beats.beats or (), beats.downbeats or (), quantize, beats.compound)
        else:
            grid = TempoMap.steady(tempo, meter)
        notes, presses, contours = self._table, self._presses, self._contours if bends else ()
        if quantize:
            contours = tuple(quantization.snap_contours(contours, note_table.join([notes]), grid, quantize))
            notes = quantization.snap_notes(notes, grid, quantize)
            presses = quantization.snap_presses(presses, grid, quantize)
        if str(path).lower().endswith(".csv"):
            content = _to_csv(notes)
        else:
            content = midi_writer.to_midi(notes, grid, contours, presses, (beats and beats.keys) or ())
        saving.save_bytes(path, content, overwrite)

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


def _until(notes: NoteTable, seconds: float) -> NoteTable:
    notes = notes[notes["onset"] < seconds]
    notes["offset"] = notes["offset"].clip(None, seconds)
    return notes


def _to_csv(notes: NoteTable) -> bytes:
    rows = [
        f"{onset:.4f},{offset:.4f},{pitch},{velocity},{INSTRUMENTS[instrument]}\n"
        for onset, offset, pitch, velocity, instrument in note_table.join([notes]).tolist()
    ]
    return "".join([",".join(Note._fields), "\n", *rows]).encode()


def _count(notes: NoteTable) -> str:
    return f"{len(notes)} note{'s' * (len(notes) != 1)}"
