"""What `decompose` returns."""

import dataclasses
import functools
import re
from pathlib import Path
from typing import TYPE_CHECKING

import numpy as np
from jaxtyping import Float

from jaxslots.inference import stems
from jaxslots.inference.mono import read_mono
from jaxslots.io import audio as audio_io
from jaxslots.io import display, files, saving
from jaxslots.io.encoder import Encoding
from jaxslots.models.musicslots.naming import Note
from jaxslots.models.musicslots.note_audio import split_notes
from jaxslots.music.bank import MEL, ONSET
from jaxslots.music.names import pitch_name

if TYPE_CHECKING:
    from matplotlib.figure import Figure


_PLAYED_SECONDS = 8


@dataclasses.dataclass(frozen=True)
class ChordNotes:
    """A chord's notes from low to high, with the sound and the spectrogram of each."""

    notes: tuple[Note, ...]
    onset: float  # In seconds.
    sample_rate: int
    chord_spectrogram: Float[np.ndarray, "freq time"] = dataclasses.field(repr=False)
    spectrograms: Float[np.ndarray, "notes freq time"] = dataclasses.field(repr=False)
    _recording: audio_io.Recording = dataclasses.field(repr=False)

    @functools.cached_property
    def audio(self) -> Float[np.ndarray, "notes samples channels"]:
        """The notes' sounds, which sum to the recording."""
        return stems.whole(self._stems())

    def _stems(self) -> stems.Stems:
        start, pitches = self.onset - ONSET / MEL.rate, [note.pitch for note in self.notes]
        names = [f"note-{number + 1}" for number in range(len(pitches))]
        return stems.Stems(
            names, self._recording.shape, split_notes(self._recording, start, pitches, self.spectrograms)
        )

    def figure(self) -> "Figure":
        """The spectrograms of the chord and of each note, side by side."""
        from jaxslots.models.musicslots.figures import panels

        titles = [f"{note.instrument} {pitch_name(note.pitch)}" for note in self.notes]
        row = [("chord", self.chord_spectrogram), *zip(titles, self.spectrograms, strict=True)]
        return panels([row], self.onset - ONSET / MEL.rate)

    def _repr_html_(self) -> str:
        rate, seconds = self.sample_rate, len(self._recording.samples) / self.sample_rate
        first = max(round((self.onset - ONSET / MEL.rate) * rate), 0)
        chord = audio_io.Audio(self._recording.samples[first : first + _PLAYED_SECONDS * rate], rate)
        excerpt = dataclasses.replace(self, onset=self.onset - first / rate, _recording=chord)
        names = [f"{note.instrument} {pitch_name(note.pitch)}" for note in self.notes]
        clips = [("chord", read_mono(chord, display.RATE)[:])] + [
            (f"{name} ({note.confidence:.0%} sure)", read_mono((sound, rate), display.RATE)[:])
            for name, note, sound in zip(names, self.notes, excerpt.audio, strict=True)
        ]
        title = ", ".join(names) or "No notes"
        return display.page(title, self.figure(), clips, seconds=seconds, start=first / rate)

    def save(
        self, folder: files.PathLike, *, format: str = "wav", bits: int | None = None, overwrite: bool = False
    ) -> None:
        """Writes notes.json, note-1.wav and so on, and slots.png, in place of any earlier result there.

        `format` and `bits` are as for stems. A file that would be lost is kept as NAME.~1~, unless `overwrite` is set.
        """
        encoding, target = Encoding(format, bits), files.local(folder)
        with saving.saved_folder(target, overwrite, re.compile(rf"note-\d+\.{format}")) as staging:
            self.write(staging, encoding, str(target))

    def write(self, empty_folder: Path, encoding: Encoding, label: str) -> None:
        """Writes the files of `save`, not atomically. `label` is for warnings."""
        names = stems.write(self._stems(), empty_folder, encoding, label)
        entries = [
            {**dataclasses.asdict(note), "name": pitch_name(note.pitch), "audio": name}
            for note, name in zip(self.notes, names, strict=True)
        ]
        self.figure().savefig(empty_folder / "slots.png")
        files.write_json(empty_folder / "notes.json", {"onset": self.onset, "notes": entries})
