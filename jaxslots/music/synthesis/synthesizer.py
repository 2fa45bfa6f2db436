"""A subtractive synthesiser and a drum machine, with every knob at random. SoundFonts have few such sounds."""

import dataclasses

import numpy as np
from jaxtyping import Float

from jaxslots.music.names import pitch_hertz
from jaxslots.music.note_table import NoteTable
from jaxslots.music.synthesis import waves
from jaxslots.music.synthesis.recorded import Takes
from jaxslots.music.synthesis.waves import Wave

_TABLE = 2048  # The samples of one period.
_ORDERS = np.arange(1, _TABLE // 4)
_TOMS = {41: 80, 43: 95, 45: 115, 47: 135, 48: 160, 50: 190}  # Each key's frequency.


def _between(rng: np.random.Generator, low: float, high: float) -> float:
    """Evenly on a logarithmic scale."""
    return float(low * (high / low) ** rng.random())


@dataclasses.dataclass(frozen=True)
class Patch:
    """The settings of the synthesiser. Times are in seconds."""

    harmonics: Float[np.ndarray, " orders"]  # The oscillator's amplitudes.
    cutoffs: tuple[float, float]  # Of the filter, closed and open, in hertz.
    resonance: float
    closing: float
    wobble: float  # The hertz at which the filter opens and closes, or 0.
    attack: float
    decay: float
    sustain: float
    release: float
    drop: float  # The semitones from which the pitch falls to the key's.
    unison: list[tuple[float, float]]  # Each oscillator's semitones, and its place from 0 (left) to 1.

    @classmethod
    def random(cls, rng: np.random.Generator, is_bass: bool) -> "Patch":
        """A sub, plucked or detuned bass; or a pad, a pluck or a lead."""
        shapes = (
            *(1 / _ORDERS, 1 / _ORDERS, _ORDERS % 2 / _ORDERS),
            np.sin(np.pi * _ORDERS * rng.uniform(0.1, 0.5)) / _ORDERS,
            rng.exponential(size=len(_ORDERS)) ** 2 / _ORDERS ** rng.uniform(0.7, 2),
        )
        harmonics, is_sub = shapes[rng.integers(len(shapes))].copy(), is_bass and rng.random() < 0.4
        harmonics[0] += is_bass * rng.uniform(0, 1.5)
        closed = _between(rng, *((50, 140) if is_sub else (90, 700) if is_bass else (400, 9000)))
        count = 1 if rng.random() < (0.9 if is_sub else 0.55 if is_bass else 0.25) else rng.integers(2, 5)
        spread, width = _between(rng, 0.04, 0.3), rng.random() ** (3 if is_bass else 0.4)
        places = np.linspace(-1, 1, count) * (count > 1)
        return cls(
            harmonics,
            cutoffs=(closed, closed * _between(rng, 1, 3 if is_sub else 12)),
            resonance=_between(rng, 0.6, 3),
            closing=_between(rng, 0.03, 0.5),
            wobble=_between(rng, 1, 9) * (rng.random() < 0.12),
            attack=_between(rng, 0.03, 0.3)
            if rng.random() < 0.25 * (not is_bass)
            else _between(rng, 0.002, 0.012),
            decay=_between(rng, 0.1, 1.5),
            sustain=float(np.clip(rng.uniform(-0.2, 1.5), 0, 1)),
            release=_between(rng, 0.008, 0.1 if is_bass else 0.25),
            drop=rng.uniform(0, 10) * (is_sub and rng.random() < 0.3),
            unison=[(spread * (at + rng.normal(0, 0.2)), 0.5 + width * at / 2) for at in places],
        )

    def play(
        self, rng: np.random.Generator, keys: NoteTable, length: int, rate: int
    ) -> Float[np.ndarray, "2 samples"]:
        """At an arbitrary level."""
        sound = np.zeros((2, length), np.float32)
        for onset, offset, pitch, velocity, _ in keys.tolist():
            into = sound[:, round(onset * rate) : round((offset + 4 * self.release) * rate)]
            time, hertz = np.arange(into.shape[1], dtype=np.float32) / rate, float(pitch_hertz(pitch))
            level = (time / self.attack).clip(0, 1) * np.exp(
                -(time - (offset - onset)).clip(0) / self.release
            )
            level *= (self.sustain + (1 - self.sustain) * np.exp(-time / self.decay)) * (velocity / 127)
            opening = np.cos(np.pi * self.wobble * time) ** 2 if self.wobble else np.exp(-time / self.closing)
            closed, opened = (self._period(hertz, cutoff, rate) for cutoff in self.cutoffs)
            periods = np.cumsum(2 ** (self.drop * np.exp(-time / 0.03) / 12), dtype=float) * hertz / rate
            for semitones, place in self.unison:
                start = rng.random() * (len(self.unison) > 1)
                at = ((periods * 2 ** (semitones / 12) + start) * _TABLE).astype(int) & (_TABLE - 1)
                wave = (closed[at] + (opened - closed)[at] * opening) * level
                into += np.sqrt([[1 - place], [place]], dtype=np.float32) * wave
        return sound

    def _period(self, hertz: float, cutoff: float, rate: int) -> Wave:
        """One period of the oscillator, after a low-pass filter of four poles."""
        ratio = _ORDERS * hertz / max(cutoff, hertz)
        passed = (
            (_ORDERS * hertz < 0.45 * rate) / np.hypot(1 - ratio**2, ratio / self.resonance) / (1 + ratio**2)
        )
        return np.fft.irfft(np.r_[0, -1j * self.harmonics * passed], _TABLE).astype(np.float32)


def drum_machine(rng: np.random.Generator, rate: int) -> Takes:
    """A sound for each of the common drum keys: falling sines and bursts of filtered noise."""
    time = np.arange(rate, dtype=np.float32) / rate

    def sweep(hertz: float, ratio: float, falling: float, decay: float) -> Wave:
        phase = 2 * np.pi * hertz * (time - (ratio - 1) * falling * np.expm1(-time / falling))
        return np.sin(phase) * np.exp(-((time / decay) ** rng.uniform(1, 2)))

    def hiss(low: float, high: float, decay: float) -> Wave:
        noise = waves.equalised(rng, rng.standard_normal(rate, np.float32), rate, 3, 60, high=high)
        noise = waves.shaped(noise, rate, lambda hertz: hertz**2 / (hertz**2 + low**2))
        return waves.with_rms(noise, 0.4) * np.exp(-time / decay)

    kick = sweep(
        rng.uniform(38, 68), _between(rng, 1.5, 9), _between(rng, 0.008, 0.04), _between(rng, 0.06, 0.35)
    )
    kick = np.tanh(
        _between(rng, 0.5, 4) * (kick + rng.random() ** 2 * hiss(1000, 9000, _between(rng, 0.002, 0.02)))
    )
    snare = rng.random() * sweep(rng.uniform(150, 280), rng.uniform(1, 2), 0.01, _between(rng, 0.03, 0.1))
    snare += hiss(_between(rng, 300, 2500), _between(rng, 4000, 14000), _between(rng, 0.03, 0.14))
    gap = rng.uniform(0.007, 0.014)
    bursts = np.where(time < 3 * gap, np.exp(-(time % gap) / 0.004), 0.7)
    clap = bursts * hiss(_between(rng, 600, 1300), _between(rng, 1800, 8000), _between(rng, 0.04, 0.13))
    decays = {
        42: (0.01, 0.05),
        46: (0.08, 0.3),
        49: (0.3, 0.7),
        51: (0.15, 0.5),
        54: (0.03, 0.08),
        70: (0.02, 0.06),
    }
    takes = {key: hiss(_between(rng, 3000, 12000), 15000, _between(rng, *its)) for key, its in decays.items()}
    takes |= {key: sweep(hertz, 1.6, 0.04, _between(rng, 0.08, 0.25)) for key, hertz in _TOMS.items()}
    takes |= {36: kick, 37: sweep(_between(rng, 400, 1800), 1.2, 0.01, 0.015), 38: snare, 39: clap}
    return {key: [(wave * (10 * time[::-1]).clip(0, 1)).astype(np.float32)] for key, wave in takes.items()}
