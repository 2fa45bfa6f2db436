"""Crops of piano performances, with their piano rolls."""

import dataclasses
from collections.abc import Sequence

import numpy as np
from jaxtyping import Float

from jaxslots.data.piano.performance import Performance, Performances
from jaxslots.data.pipeline import Arrays, Draws, Example
from jaxslots.io import audio as audio_io
from jaxslots.io.buffer import cut
from jaxslots.music import note_table, rolls
from jaxslots.music.note_table import NoteTable

DB_PER_VELOCITY = 40  # For each tenfold, as General MIDI has it.
PEDAL_CURVES = ("press", "lift", "down")

_RANDOM_CROPS = 2**24
_NOMINAL_SECONDS = 0.4  # For how long a note counts towards a crop's nominal level.
_PRESS_SECONDS, _LIFT_SECONDS = 0.2, 0.1  # How far their triangles reach. Only a lift is heard at once.


@dataclasses.dataclass(frozen=True)
class PianoFormat:
    """Frame 0 is centred `lead` samples into the sound, so that a room has something to ring on from."""

    frames: int
    hop: int
    lead: int
    samples: int
    pedal: bool  # Which offsets "frame" has.
    paired: bool
    presses: bool = False  # Whether there is "pedal", with PEDAL_CURVES.

    def arrays(self) -> Arrays:
        sound, roll = ((self.samples,), np.float32), ((self.frames, rolls.KEYS), np.float32)
        if self.paired:
            return {"sound": sound, "canonical": sound, "frame": roll}
        arrays: Arrays = {"sound": sound, **dict.fromkeys(("onset", "pedalled", "keys", "velocity"), roll)}
        if self.presses:
            arrays |= {
                "pedal": ((self.frames, len(PEDAL_CURVES)), np.float32),
                "pedal_known": ((), np.float32),
            }
        return arrays | {"known": ((2,), np.float32), "nominal_db": ((), np.float32)}


class Snippets(Sequence):
    """Every piece in crops that overlap by half, as in the paper. Pieces take turns."""

    def __init__(self, pieces: Performances, form: PianoFormat) -> None:
        step = form.frames * form.hop // 2
        starts = [range(0, max(length - step, 1), step) for length in pieces.lengths]
        rng = np.random.default_rng(0)
        turns = [
            (turn, n, int(at)) for n, its in enumerate(starts) for turn, at in enumerate(rng.permutation(its))
        ]
        self._pieces, self._form, self._places = pieces, form, sorted(turns)

    def __len__(self) -> int:
        return len(self._places)

    def __getitem__(self, index: int) -> Example:  # type: ignore[override]
        _, number, start = self._places[index]
        piece = self._pieces.read(number, start - self._form.lead, self._form.samples)
        return _example(piece, self._form, self._pieces.rate)


class RandomCrops(Draws):
    """From several collections, each with its share."""

    def __init__(self, shares: Sequence[tuple[Performances, float]], form: PianoFormat, retune: bool) -> None:
        self._pieces = [(pieces, number) for pieces, _ in shares for number in range(len(pieces))]
        odds = [share * length / sum(pieces.lengths) for pieces, share in shares for length in pieces.lengths]
        self._form, self._retune, self._edges = form, retune, np.cumsum(odds) / (sum(odds) or 1)
        self.length = _RANDOM_CROPS if self._pieces else 0

    def draw(self, rng: np.random.Generator, index: int) -> Example:
        form, (pieces, number) = self._form, self._pieces[np.searchsorted(self._edges[:-1], rng.random())]
        semitones = int(rng.integers(-2, 3)) * self._retune
        detuning = np.clip(rng.normal(0, rng.choice([0.05, 0.2])), -0.42, 0.42) * self._retune
        speed = 2 ** ((semitones + detuning) / 12)
        length = round(form.samples * speed)
        early = form.lead + pieces.rate // 2  # Recordings start with silence.
        start = int(rng.integers(-early, max(pieces.lengths[number] - length, 1 - early)))
        piece = pieces.read(number, start, length)
        if self._retune:
            sound = cut(audio_io.resample(piece.sound, pieces.rate * speed, pieces.rate), 0, form.samples)
            pedalled, keys = (_sped(notes, semitones, speed) for notes in (piece.pedalled, piece.keys))
            piece = Performance(piece.name, sound, pedalled, keys, presses=_sped(piece.presses, 0, speed))
        return _example(piece, form, pieces.rate)


def _sped(notes: NoteTable | None, semitones: int, speed: float) -> NoteTable | None:
    if notes is not None:
        notes = note_table.sped_up(notes, speed)
        notes["pitch"] += semitones
    return notes


def _example(piece: Performance, form: PianoFormat, rate: int) -> Example:
    def rolled(pedal: bool) -> rolls.Rolls:
        notes = piece.notes(pedal).copy()
        notes["onset"] -= form.lead / rate
        notes["offset"] -= form.lead / rate
        return rolls.to_rolls(notes, form.frames, rate / form.hop)

    if form.paired:
        assert piece.canonical is not None
        return {"sound": piece.sound, "canonical": piece.canonical, "frame": rolled(form.pedal).frame}
    onset, pedalled, velocity = rolled(True)
    example = {
        "sound": piece.sound,
        "onset": onset,
        "pedalled": pedalled,
        "keys": rolled(False).frame,
        "velocity": velocity,
        "known": np.array([piece.pedalled is not None, piece.keys is not None], np.float32),
        "nominal_db": _nominal_db(piece.notes(True), form.lead / rate, form.frames * form.hop / rate),
    }
    if form.presses:
        example["pedal"] = pedal_curves(piece.presses, (form.lead + form.hop * np.arange(form.frames)) / rate)
        example["pedal_known"] = np.array(piece.presses is not None, np.float32)
    return example


def pedal_curves(
    presses: NoteTable | None, times: Float[np.ndarray, " time"]
) -> Float[np.ndarray, "time curves"]:
    """PEDAL_CURVES at these times: a triangle at each press, one at each lift, and 1 while the pedal is down."""
    if presses is None:
        return np.zeros((len(times), len(PEDAL_CURVES)), np.float32)
    since, until = times[:, None] - presses["onset"], presses["offset"] - times[:, None]
    curves = 1 - np.abs(since) / _PRESS_SECONDS, 1 - np.abs(until) / _LIFT_SECONDS, (since >= 0) & (until > 0)
    return np.stack(curves, 1).max(2, initial=0).astype(np.float32)


def _nominal_db(notes: NoteTable, start: float, seconds: float) -> np.ndarray:
    """The crop's level by its notes' velocities alone, where a held note of velocity 127 would be 0 dB."""
    ends = np.minimum(notes["onset"] + _NOMINAL_SECONDS, start + seconds)
    counted = (ends - np.maximum(notes["onset"], start)).clip(0)
    power = (counted * (notes["velocity"] / 127) ** (DB_PER_VELOCITY / 10)).sum() / seconds
    return np.float32(10 * np.log10(power + 1e-6))  # type: ignore[return-value]
