"""Plays a piano part note by note, with dampers, an uneven tuning and the noises of the action."""

from collections.abc import Mapping, Sequence

import numpy as np
from jaxtyping import Float

from jaxslots.dsp import acoustics
from jaxslots.io import audio as audio_io
from jaxslots.music import keyboard
from jaxslots.music.parts import Part
from jaxslots.music.synthesis import waves
from jaxslots.music.synthesis.waves import Wave

_HIGHEST_DAMPER, _UNDAMPED_SECONDS = 88, 0.25
_LONGEST_SECONDS, _ATTACK_SECONDS = 12, 0.2


def random_knocks(rng: np.random.Generator, rate: int) -> Float[np.ndarray, "knocks samples"]:
    """Dull thuds of one piano's case, which start at about unit power."""
    length = rate // 4
    hertz, seconds = np.fft.rfftfreq(length, 1 / rate), np.arange(length) / rate
    gains = acoustics.random_eq_gains(rng, hertz, 4.0, knots=40)
    gains *= hertz / (hertz + 50) / (1 + (hertz / rng.uniform(250, 1200)) ** 3)
    knocks = np.fft.irfft(np.fft.rfft(rng.normal(size=(7, length))) * gains, length)
    return (knocks / knocks.std() * np.exp(-seconds / rng.uniform(0.015, 0.06))).astype(np.float32)


class Sampler:
    """One piano, drawn from `rng`."""

    def __init__(self, rng: np.random.Generator, rate: int) -> None:
        place = (np.arange(128) - 64) / 44
        self.rate, self._seed = rate, int(rng.integers(2**32))
        self.cents = rng.uniform(0, 30) * place**3 + rng.normal(0, rng.uniform(0, 5), 128)
        self._db = -rng.uniform(0, 12) * place.clip(0) ** 2 + rng.normal(0, rng.uniform(0, 2), 128)
        self._dynamics = rng.uniform(1.5, 2.2)
        self._damping = rng.uniform(0.025, 0.09) * 2**-place
        self._damping[_HIGHEST_DAMPER + 1 :] = rng.uniform(0.03, _UNDAMPED_SECONDS)
        self._knocks = random_knocks(rng, rate) * 10 ** (rng.uniform(-65, -35) / 20)

    def strike(self, rng: np.random.Generator, pitch: int, velocity: int, length: int) -> Wave:
        """Up to `length` samples of an undamped note, which starts at about the same power whatever the velocity."""
        raise NotImplementedError

    def play(self, part: Part, seconds: float) -> Wave:
        sound, rng = np.zeros(round(seconds * self.rate), np.float32), np.random.default_rng(self._seed)
        for onset, offset, pitch, velocity, _ in keyboard.pedalled(part).tolist():
            into, damping = sound[round(onset * self.rate) :], self._damping[pitch] * self.rate
            held = round(min(offset - onset, _LONGEST_SECONDS) * self.rate)
            if length := min(held + round(6 * damping), len(into)):
                wave = self.strike(rng, pitch, velocity, length)
                wave[held:] *= np.exp(-np.arange(len(wave[held:]), dtype=np.float32) / np.float32(damping))
                gain = (velocity / 127) ** self._dynamics * 10 ** (self._db[pitch] / 20)
                into[: len(wave)] += np.float32(gain) * wave
        # An excerpt has all earlier changes of the pedal at its start.
        pedal = part.controls[np.diff(part.controls[:, 2] >= 64, prepend=False), 0]
        for times, loudness in ((part.keys["offset"], 1), (pedal[pedal > 0], 3)):
            for time in times:
                into = sound[round(time * self.rate) :][: self._knocks.shape[1]]
                into += rng.exponential(loudness) * self._knocks[rng.integers(len(self._knocks)), : len(into)]
        return sound


class RecordedPiano(Sampler):
    """A relative of a recorded piano: its keys take their neighbours' notes, retuned and recoloured."""

    def __init__(self, rng: np.random.Generator, rate: int, takes: Mapping[int, Sequence[Wave]]) -> None:
        """`takes` are the recordings of each pitch, the softest first."""
        super().__init__(rng, rate)
        self.cents /= 3  # The recordings have their own.
        self._takes, pitches = takes, np.array(sorted(takes))
        wanted = np.arange(128) + rng.uniform(-4, 4) + rng.normal(0, 0.7, 128)
        self._nearest = pitches[np.abs(pitches - wanted[:, None]).argmin(1)]
        self._bumps = rng.normal(0, rng.uniform(0, 5), (128, 48))
        self._fading = rng.uniform(0, 0.8) * (rng.random() < 0.5)
        self._corner = rng.uniform(900, 3000)

    def strike(self, rng: np.random.Generator, pitch: int, velocity: int, length: int) -> Wave:
        source = int(self._nearest[pitch])
        takes, speed = self._takes[source], 2 ** ((pitch - source + self.cents[pitch] / 100) / 12)
        take = takes[min(velocity * len(takes) // 120, len(takes) - 1)]
        take, attack = take[waves.attack_of(take, self.rate) :], round(_ATTACK_SECONDS * self.rate)
        wave = audio_io.resample(take[: round(max(length, attack) * speed)], self.rate * speed, self.rate)
        knots, bumps = np.geomspace(60, 8000, 48), 10 ** (self._bumps[pitch] / 20)
        # A soft note is duller.
        corner = self._corner * (velocity / 64) ** 1.5 if len(takes) == 1 else np.inf
        wave = waves.shaped(
            wave, self.rate, lambda hz: np.interp(hz, knots, bumps) / (1 + (hz / corner) ** 2)
        )
        seconds = np.arange(len(wave), dtype=np.float32) / self.rate
        wave *= np.exp(-np.float32(self._fading) * seconds) * np.float32(0.7 / (wave[:attack].std() + 1e-12))
        wave *= (seconds / 0.003).clip(0, 1)
        if len(wave) < length - 2:  # The recording ends before the note does.
            wave *= (seconds[::-1] / 0.5).clip(0, 1)
        return wave[:length]
