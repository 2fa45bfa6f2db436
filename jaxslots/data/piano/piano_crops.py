"""Which crop of a piano performance, at which speed: the host's half of an example. The step plays it."""

import dataclasses
import math
from collections.abc import Sequence

import numpy as np

from jaxslots.data.piano.performance import CANONICAL, SOUND, Performances
from jaxslots.data.pipeline import Arrays, Draws, Example
from jaxslots.data.tape import Tape, crop_shape
from jaxslots.music import note_table, rolls

DB_PER_VELOCITY = 40  # For each tenfold, as General MIDI has it.
PEDAL_CURVES = ("press", "lift", "down")

_RANDOM_CROPS = 2**24
_MOST_SEMITONES, _MOST_DETUNING = 2, 0.42
_NOTES_PER_SECOND = 50  # That a crop has room for, besides a held note on every key.


@dataclasses.dataclass(frozen=True)
class PianoFormat:
    """Frame 0 is centred `lead` samples into the sound, so that a room has something to ring on from."""

    rate: int
    frames: int
    hop: int
    lead: int
    samples: int
    paired: bool  # With the canonical piano's sound.
    retuned: bool = False

    @property
    def taken(self) -> int:
        """The samples of a crop, before its speed is changed."""
        return math.ceil(self.samples * 2 ** (self.retuned * (_MOST_SEMITONES + _MOST_DETUNING) / 12))

    @property
    def most_notes(self) -> int:
        return rolls.KEYS + _NOTES_PER_SECOND * self.samples // self.rate

    def arrays(self, resident: bool = False) -> Arrays:
        """Of an example. Notes are timed from frame 0, at the speed at which they are played."""
        return {
            **dict.fromkeys(("sound", "canonical")[: 1 + self.paired], crop_shape(1, self.taken, resident)),
            **dict.fromkeys(("gain", "semitones"), ((), np.float32)),
            **dict.fromkeys(("pedalled", "keys", "presses"), ((self.most_notes, 4), np.float32)),
            "known": ((3,), np.float32),  # Of those three. One kind of offsets stands in for the other.
        }


class PianoCrops(Draws):
    """A subclass chooses them."""

    def __init__(self, sets: Sequence[Performances], form: PianoFormat, resident_mb: float) -> None:
        self._pieces = [(pieces, number) for pieces in sets for number in range(len(pieces))]
        self._form = form
        self._silence = form.lead + form.rate // 2  # A crop may start so far before its piece.
        self.tape = Tape([pieces.songs for pieces in sets], form.taken, resident_mb, self._silence)

    def _example(self, place: int, start: int, semitones: float = 0.0) -> Example:
        """From `start` in the piece at that place on the tape."""
        form, (pieces, number), speed = self._form, self._pieces[place], 2 ** (semitones / 12)
        stretch = pieces.songs.stretch(number, start, form.taken, with_sound=not self.tape.resident)
        crops = self.tape.crops(place, start) if self.tape.resident else stretch.pcm()
        pedalled, keys, presses = labels = pieces.labels(number, stretch)
        example = {
            "sound": crops.get(SOUND, self.tape.silence),
            "gain": np.array(1 / pieces.songs.infos[number].gain, np.float32),
            "semitones": np.array(semitones, np.float32),
            "known": np.array([its is not None for its in labels], np.float32),
        }
        for name, notes in (
            ("pedalled", keys if pedalled is None else pedalled),
            ("keys", pedalled if keys is None else keys),
            ("presses", presses),
        ):
            example[name] = events = note_table.events(
                note_table.EMPTY if notes is None else notes, form.most_notes
            )
            events[:, :2] = events[:, :2] / speed - form.lead / form.rate
            events[:, 2] += round(semitones)
        return example | ({"canonical": crops.get(CANONICAL, self.tape.silence)} if form.paired else {})


class Snippets(PianoCrops):
    """Every piece in crops that overlap by half, as in the paper. Pieces take turns."""

    def __init__(self, pieces: Performances, form: PianoFormat, resident_mb: float = 0) -> None:
        super().__init__([pieces], form, resident_mb)
        step = form.frames * form.hop // 2
        starts = [range(0, max(length - step, 1), step) for length in pieces.lengths]
        rng = np.random.default_rng(0)
        self._places = sorted(
            (turn, n, int(at)) for n, its in enumerate(starts) for turn, at in enumerate(rng.permutation(its))
        )
        self.length = len(self._places)

    def draw(self, rng: np.random.Generator, index: int) -> Example:
        _, number, start = self._places[index]
        return self._example(number, start - self._form.lead)


class RandomCrops(PianoCrops):
    """From several collections, each with its share."""

    def __init__(
        self, shares: Sequence[tuple[Performances, float]], form: PianoFormat, resident_mb: float
    ) -> None:
        super().__init__([pieces for pieces, _ in shares], form, resident_mb)
        odds = [share * length / sum(pieces.lengths) for pieces, share in shares for length in pieces.lengths]
        self._edges, self.length = np.cumsum(odds) / (sum(odds) or 1), _RANDOM_CROPS if odds else 0

    def draw(self, rng: np.random.Generator, index: int) -> Example:
        form, place = self._form, int(self._edges[:-1].searchsorted(rng.random()))
        whole = int(rng.integers(-_MOST_SEMITONES, _MOST_SEMITONES + 1))
        detuning = rng.normal(0, (0.05, 0.2)[rng.integers(2)])
        semitones = (whole + min(max(detuning, -_MOST_DETUNING), _MOST_DETUNING)) * form.retuned
        pieces, number = self._pieces[place]
        spare = self._silence + pieces.lengths[number] - round(form.samples * 2 ** (semitones / 12))
        return self._example(place, int(rng.integers(max(spare, 1))) - self._silence, semitones)
