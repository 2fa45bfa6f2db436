"""Random chords of varied notes, to train a model for recordings."""

import functools
import hashlib
from collections.abc import Iterator, Sequence
from pathlib import Path

import numpy as np
from jaxtyping import Float

from jaxslots.data import report, sources
from jaxslots.data.builder import Identity, Settings
from jaxslots.data.chords import varied_notes
from jaxslots.data.chords.chord_builder import ChordBuilder
from jaxslots.data.chords.varied_notes import Note
from jaxslots.data.splits import name_hash
from jaxslots.io.buffer import cut
from jaxslots.music.bank import MEL, ONSET, UNNAMED, NoteBank
from jaxslots.music.names import NAMED_INSTRUMENTS

_SIZE_ODDS = (0.08, 0.2, 0.28, 0.26, 0.12, 0.06)  # Of one note, two notes, and so on.
_CHORD_TYPES = (
    *((0, 4, 7), (0, 3, 7), (0, 3, 6), (0, 4, 8), (0, 5, 7), (0, 7)),
    *((0, 4, 7, 10), (0, 4, 7, 11), (0, 3, 7, 10), (0, 3, 6, 9), (0, 2, 4, 7, 10)),
)
_RECORDED_WEIGHT = 2.0
_HELD_OUT_CHORDS = 2000


class VariedChords(ChordBuilder):
    """Random chords of SoundFont, synthetic and recorded notes.

    When there are recordings, validation and test chords are made of held-out recordings alone.
    """

    most_notes = len(_SIZE_ODDS)
    settings = ("path", "soundfonts", "synthetic_notes", "chords")

    def find(self, split: str, data: Settings) -> Identity:
        self._fonts = sources.soundfonts(data.soundfonts) if data.soundfonts else []
        self._recordings = sources.folders_of("data.path", [data.path])[0] if data.path else None
        self._synthetic_notes, self._chords = data.synthetic_notes, data.chords
        recordings = varied_notes.recording_files(self._recordings) if self._recordings else {}
        digests = [(file.name, _digest(file)) for file in (*self._fonts, *recordings)]
        return {"sources": digests, "synthetic_notes": data.synthetic_notes, "chords": data.chords}

    @functools.cached_property
    def _notes(self) -> list[Note]:
        """They are also saved, as the bank, and are forgotten when the build ends."""
        rng = np.random.default_rng(0)
        notes = [*varied_notes.packaged_notes(rng), *varied_notes.synthetic_notes(rng, self._synthetic_notes)]
        for font in self._fonts:
            notes += varied_notes.rendered_notes(rng, font)
        for note in varied_notes.recorded_notes(self._recordings) if self._recordings else ():
            notes += varied_notes.transposed(rng, note) if note.split == "train" else [note]
        _as_bank(notes := [note for note in notes if np.abs(note.waveform).max() > 1e-5]).save(self.folder)
        self.held.callback(delattr, self, "_notes")
        return notes

    def voicings(self, split: str) -> list[list[int]]:
        rows = [row for row, note in enumerate(self._notes) if note.split == split]
        recorded = [row for row, note in enumerate(self._notes) if note.recorded and split != "train"]
        if held_out := sorted({*rows} & {*recorded}):
            rows = held_out
        elif recorded and split == "test":
            report.warn(f"{self._recordings}: none of its notes is held out, so all of them are scored")
            rows = recorded
        count = self._chords if split == "train" else min(self._chords, _HELD_OUT_CHORDS)
        chords = draw_chords(
            np.random.default_rng(name_hash(split)), [self._notes[row] for row in rows], count
        )
        return [[rows[note] for note in chord] for chord in chords]


def _digest(path: Path) -> str:
    with path.open("rb") as file:
        return hashlib.file_digest(file, "sha256").hexdigest()


def _as_bank(notes: Sequence[Note]) -> NoteBank:
    waveforms = np.stack([cut(note.waveform.astype(np.float32), -ONSET, MEL.samples) for note in notes])
    waveforms *= 0.05 / np.abs(waveforms).max(1, keepdims=True)  # As loud as the paper's.
    labels = [NAMED_INSTRUMENTS.index(note.instrument) if note.instrument else UNNAMED for note in notes]
    pitches = [note.pitch for note in notes]
    return NoteBank(waveforms, np.array(pitches, np.int32), np.array(labels, np.int32), NAMED_INSTRUMENTS)


def draw_chords(rng: np.random.Generator, notes: Sequence[Note], count: int) -> Iterator[list[int]]:
    """Chords of distinct pitches, as indices into `notes`: tonal or not, close or spread, rich in octaves."""
    pitches = np.unique([note.pitch for note in notes])
    rows = [np.array([row for row, note in enumerate(notes) if note.pitch == pitch]) for pitch in pitches]
    cents = np.array([note.cents for note in notes])
    weights = np.array([_RECORDED_WEIGHT if note.recorded else 1.0 for note in notes])
    _, instruments = np.unique([note.instrument for note in notes], return_inverse=True)
    supply = np.array([np.bincount(instruments[r], weights[r], instruments.max() + 1) for r in rows])

    def draw(odds: Float[np.ndarray, " choices"]) -> int:
        total = odds.cumsum()
        return int(total.searchsorted(rng.random() * total[-1], side="right"))

    for _ in range(count):
        size, anchor = 1 + draw(np.array(_SIZE_ODDS)), draw(weights)
        solo = rng.random() < 0.35
        odds = np.sqrt(supply[:, instruments[anchor]] if solo else supply.sum(1))
        odds *= np.exp(-0.5 * ((pitches - notes[anchor].pitch) / rng.uniform(5, 22)) ** 2) + 1e-9
        if rng.random() < 0.6:
            classes = _CHORD_TYPES[rng.integers(len(_CHORD_TYPES))]
            root = notes[anchor].pitch - classes[rng.integers(len(classes))]
            odds *= np.where((((pitches - root) % 12)[:, None] == classes).any(1), 1, 1e-4)
        chord = [anchor]
        while len(chord) < size:
            odds[pitches == notes[chord[-1]].pitch] = 0
            if not odds.any():
                break
            gap = np.abs(pitches - notes[chord[rng.integers(len(chord))]].pitch)
            choices = rows[draw(odds * np.where((gap == 12) | (gap == 19) | (gap == 24), 2, 1))]
            # Players tune to each other, so a chord's notes tend to be off by the same amount.
            fit = weights[choices] * (np.exp(-0.5 * ((cents[choices] - cents[anchor]) / 10) ** 2) + 0.1)
            fit *= (instruments[choices] == instruments[anchor]) | (not solo)
            chord.append(int(choices[draw(fit)]))
        yield rng.permutation(chord).tolist()
