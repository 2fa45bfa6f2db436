"""Plays parts from recordings of single notes and drum hits, in place of a SoundFont.

`play` is as `Player.play`, at an arbitrary level: it gives the sound, and the parts as far as they could be played.
"""

import dataclasses
from collections.abc import Mapping, Sequence

import numpy as np

from jaxslots.music.instruments import INSTRUMENTS
from jaxslots.music.parts import Part
from jaxslots.music.sample_bank import STAND_INS, TOMS
from jaxslots.music.synthesis import waves
from jaxslots.music.synthesis.player import RATE
from jaxslots.music.synthesis.waves import Wave

Takes = Mapping[int, Sequence[Wave]]  # The recordings of each MIDI key at `RATE`, the softest first.

_FARTHEST_SEMITONES = 7  # By which a recording is transposed.
_DISTORTED_PROGRAMS, _MUTED_PROGRAM = (29, 30), 28
_OPEN_HI_HAT, _HI_HATS = 46, (42, 44, 46)


def _take(rng: np.random.Generator, takes: Sequence[Wave], velocity: int) -> Wave:
    """A take about as loud as the velocity asks for, scaled to the level that General MIDI gives that velocity."""
    take = takes[int(np.clip(velocity / 120 + rng.normal(0, 0.15), 0, 0.999) * len(takes))]
    return take * np.float32((velocity / 127) ** 1.7 / np.abs(take).max())


@dataclasses.dataclass(frozen=True)
class RecordedInstrument:
    """A pitched instrument. An electric guitar or a bass goes through a random amplifier."""

    instrument: int
    takes: Takes

    def play(
        self, rng: np.random.Generator, parts: Sequence[Part], seconds: float
    ) -> tuple[Wave, list[Part]]:
        sound, pitches = np.zeros(round(seconds * RATE), np.float32), np.array(sorted(self.takes))
        played, release = [], round(rng.uniform(0.015, 0.06) * RATE)
        for part in parts:
            keys = part.keys[np.abs(part.keys["pitch"][:, None] - pitches).min(1) <= _FARTHEST_SEMITONES]
            dry, bends = np.zeros_like(sound), _bend_speeds(part, len(sound))
            for row, (onset, offset, pitch, velocity, _) in enumerate(keys.tolist()):
                source = int(pitches[np.abs(pitches - pitch + rng.normal(0, 1)).argmin()])
                take, start = _take(rng, self.takes[source], velocity), round(onset * RATE)
                speeds = bends[start : round(offset * RATE) + release] * 2 ** ((pitch - source) / 12)
                places = np.cumsum(speeds, dtype=np.float64)
                wave = np.interp(places[places < len(take) - 1], np.arange(len(take)), take)
                wave[-release:] *= np.linspace(1, 0, len(wave[-release:]))
                if part.program == _MUTED_PROGRAM:
                    wave *= np.exp(-np.arange(len(wave)) / (0.15 * RATE))
                dry[start : start + len(wave)] += wave
                keys["offset"][row] = min(offset, onset + max(len(wave) / RATE, 0.01))
            sound += self._amplified(rng, dry, part.program)
            played.append(dataclasses.replace(part, keys=keys, controls=part.controls[:0]))
        return sound, played

    def _amplified(self, rng: np.random.Generator, dry: Wave, program: int) -> Wave:
        name = INSTRUMENTS[self.instrument]
        if name not in ("electric_guitar", "bass") or not dry.any():
            return dry
        distorted = name != "bass" and (program in _DISTORTED_PROGRAMS or rng.random() < 0.3)
        drive = np.exp(rng.uniform(*np.log((1.5, 25) if distorted else (0.1, 1.0))))
        return waves.amplified(rng, dry, RATE, drive)


def _bend_speeds(part: Part, length: int) -> Wave:
    """The factor by which the pitch wheel multiplies the frequency, at each sample."""
    starts = np.r_[0, np.rint(part.bends[:, 0] * RATE), length].clip(0, length).astype(int)
    return np.repeat(2 ** (np.r_[0, part.bends[:, 1]] / 12), np.diff(starts)).astype(np.float32)


@dataclasses.dataclass(frozen=True)
class RecordedKit:
    """A drum kit, with a random balance and a compressor. Strokes on drums that it lacks are left out."""

    takes: Takes

    def play(
        self, rng: np.random.Generator, parts: Sequence[Part], seconds: float
    ) -> tuple[Wave, list[Part]]:
        sound, played = np.zeros(round(seconds * RATE), np.float32), []
        drums = {key: key for key in self.takes}
        for key, others in STAND_INS.items():
            if key not in drums and (known := [other for other in others if other in self.takes]):
                drums[key] = known[0]
        # Cymbals are mixed under the drums.
        levels_db = rng.normal(0, 3, 128) - 9 * ~np.isin(np.arange(128), (35, 36, 38, 40, *TOMS))
        for part in parts:
            keys = part.keys[np.isin(part.keys["pitch"], list(drums))]
            closings = np.r_[keys["onset"][np.isin(keys["pitch"], _HI_HATS)], np.inf]
            for onset, _, key, velocity, _ in keys.tolist():
                wave = _take(rng, self.takes[drums[key]], velocity) * waves.amplitude(levels_db[key])
                if key == _OPEN_HI_HAT:
                    open_seconds = closings[closings > onset].min() - onset
                    wave *= (1 + (open_seconds - np.arange(len(wave)) / RATE) / 0.03).clip(0, 1)
                into = sound[round(onset * RATE) :][: len(wave)]
                into += wave[: len(into)]
            played.append(dataclasses.replace(part, keys=keys))
        return waves.compressed(sound, RATE, rng.uniform(1, 2), 0.06), played


Recorded = RecordedInstrument | RecordedKit
