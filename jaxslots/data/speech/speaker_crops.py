"""Examples for the speaker networks. They are mixed and augmented as band powers, which needs no further FFT."""

import functools
import itertools
from collections.abc import Sequence

import numpy as np
import scipy.signal
from jaxtyping import Float

from jaxslots.data.pipeline import Example
from jaxslots.data.songs.song import RATE, StoredSongs
from jaxslots.data.speech.bands import FRAMES, HERTZ, HOP, Bands, band_powers
from jaxslots.data.speech.speech_builder import speakers_of
from jaxslots.dsp import augmentation
from jaxslots.dsp.filterbanks import even_triangles
from jaxslots.dsp.spectrogram import NEPERS_PER_DB

SHIFTS = (
    0,
    -2,
    2,
    -4,
    4,
)  # In bands. Each makes another speaker of a voice, 9% higher or lower than the next.
STEPS = 48  # Of an example of speakers: 3 s.
NOISY_FRAMES = 96  # Of an example of noise: 1.5 s.
SHAPES = {
    "turns": ((STEPS * FRAMES, len(HERTZ)), np.float32),
    "speaker": ((STEPS,), np.int32),
    "speaking": ((STEPS,), np.float32),
    **dict.fromkeys(("speech", "noise"), ((NOISY_FRAMES, len(HERTZ)), np.float32)),
}

_PIECE, _CACHED_PIECES = 20 * RATE, 2048  # Recordings are read in pieces, which take up to 0.6 MB each.
_NOISES, _NOISE_SAMPLES, _KNOTS = 32, 4 * RATE, 10
_TONE_DB, _LEVEL_DB = 3.5, 5.0
# The shares of examples in which something is so.
_HANDING_OVER, _SAME_CHANNEL, _LEAKING, _FAINT_NOISE, _IN_ROOM, _NARROW = 0.5, 0.5, 0.35, 0.4, 0.2, 0.06
_TWO_VOICES, _PAUSING, _NO_VOICE, _NOISY, _SWELLING, _KNOCKING = 0.4, 0.25, 0.06, 0.65, 0.3, 0.15


class SpeakerCrops(Sequence):
    """Each example is a function of its index, and has two parts.

    "turns" is one voice, or two in turn, as a separator might give them. "speaker" numbers each step's voice, and
    "speaking" is how audible it is, from 0 to 1. "speech" and "noise" are to be added and told apart.
    """

    def __init__(self, collections: Sequence[StoredSongs], per_speaker: int) -> None:
        self._collections, self._per_speaker = collections, per_speaker
        pieces: dict[tuple[int, str], list[tuple[int, int, int, int, int]]] = {}
        for place, stored in enumerate(collections):
            for number, info in enumerate(stored.infos):
                edges = np.linspace(0, info.samples, 1 + -(-info.samples // _PIECE)).astype(int).tolist()
                for stem, speaker in enumerate(speakers_of(info.name)):
                    pieces.setdefault((place, speaker), []).extend(
                        (place, number, stem, start, stop) for start, stop in itertools.pairwise(edges)
                    )
        self._pieces = list(pieces.values())
        self._read = functools.lru_cache(_CACHED_PIECES)(self._read_piece)

    def __len__(self) -> int:
        return len(self._pieces) * self._per_speaker

    def __getitem__(self, index: int) -> Example:  # type: ignore[override]
        rng = np.random.default_rng(range(len(self))[index])
        return {**self._turns(rng), **self._noisy(rng)}

    def _read_piece(self, place: int, number: int, stem: int, start: int, stop: int) -> Bands:
        """At unit power, with room at both edges for the shifts."""
        stems = self._collections[place].read(number, start, stop - start).stems
        powers = band_powers(stems.get(stem, np.zeros(stop - start)))
        return np.pad(powers / (powers.sum(1).mean() + 1e-20), ((0, 0), (max(SHIFTS),) * 2), "edge")

    def _voice(self, rng: np.random.Generator, frames: int) -> tuple[int, Bands]:
        """A random crop of a random voice at a random level, and that voice's number."""
        speaker, shift = int(rng.integers(len(self._pieces))), int(rng.integers(len(SHIFTS)))
        pieces = self._pieces[speaker]
        powers = self._read(*pieces[rng.integers(len(pieces))])
        times = (rng.integers(len(powers)) + rng.uniform(0.85, 1.15) * np.arange(frames)).astype(int)
        crop = powers[times % len(powers), max(SHIFTS) - SHIFTS[shift] :][:, : len(HERTZ)]
        return speaker * len(SHIFTS) + shift, crop * _gain(rng, -_LEVEL_DB, _LEVEL_DB)

    def _turns(self, rng: np.random.Generator) -> Example:
        frames, channel = STEPS * FRAMES, _channel(rng)
        first, turns = self._voice(rng, frames)
        speaker, turns = np.full(STEPS, first, np.int32), turns * channel
        if rng.random() < _HANDING_OVER:
            change = int(rng.integers(frames // 6, frames * 5 // 6))
            speaker[round(change / FRAMES) :], second = self._voice(rng, frames - change)
            turns[change:] = second * (channel if rng.random() < _SAME_CHANNEL else _channel(rng))
            turns[change - max(int(rng.integers(-12, 24)), 0) : change] = 0
        power = turns.reshape(STEPS, -1).sum(1)
        speaking = power / (power + 0.03 * power.mean() + 1e-20)
        turns = _in_room(rng, turns)
        if rng.random() < _LEAKING:  # Some of another voice comes in, and some of this one goes.
            other = self._voice(rng, frames)[1] * _gain(rng, -22, -6)
            turns = turns * _patches(rng, frames, 3.0) + other * _patches(rng, frames, 5.0)
        if rng.random() < _FAINT_NOISE:
            turns += _noise(rng, frames) * _gain(rng, -35, -12)
        return {"turns": turns, "speaker": speaker, "speaking": speaking}

    def _noisy(self, rng: np.random.Generator) -> Example:
        speech = self._voice(rng, NOISY_FRAMES)[1]
        if rng.random() < _TWO_VOICES:
            speech += self._voice(rng, NOISY_FRAMES)[1]
        if rng.random() < _PAUSING:
            start = rng.integers(-NOISY_FRAMES // 2, NOISY_FRAMES)
            speech[max(start, 0) : start + NOISY_FRAMES * 2 // 3] = 0
        speech, chance = _in_room(rng, speech * _channel(rng)), rng.random()
        noise = _noise(rng, NOISY_FRAMES) * (_gain(rng, -25, 3) if chance < _NOISY else 0)
        return {"speech": speech * (chance >= _NO_VOICE), "noise": noise}


def _gain(rng: np.random.Generator, low_db: float, high_db: float) -> float:
    return 10 ** (rng.uniform(low_db, high_db) / 10)


_between_knots = functools.cache(even_triangles)


def _channel(rng: np.random.Generator) -> Float[np.ndarray, " bands"]:
    """The power response of a random microphone."""
    gains = augmentation.random_eq_gains(rng, HERTZ, rng.uniform(0, _TONE_DB), _KNOTS) ** 2
    if rng.random() < _NARROW:  # As if it had been stored at 8 kHz.
        gains *= HERTZ < 3800
    return (gains / gains[(HERTZ > 150) & (HERTZ < 1000)].mean()).astype(np.float32)


def _in_room(rng: np.random.Generator, powers: Bands) -> Bands:
    if rng.random() >= _IN_ROOM:
        return powers
    kept = 10 ** (-6 * HOP / RATE / rng.uniform(0.2, 0.9))  # From one frame to the next.
    tail = scipy.signal.lfilter([0, 1 - kept], [1, -kept], powers, 0).astype(np.float32)
    return powers + tail * _gain(rng, -15, 0)


def _patches(rng: np.random.Generator, frames: int, spread_db: float) -> Bands:
    """Gains that vary smoothly over time and frequency."""
    knots = rng.standard_normal((frames // 8, _KNOTS), np.float32) * (spread_db * NEPERS_PER_DB)
    return np.exp(_between_knots(frames, len(knots)) @ knots @ _between_knots(len(HERTZ), _KNOTS).T)


@functools.cache
def _steady_noise(number: int) -> Bands:
    rng = np.random.default_rng(number)
    white = number % 4 == 0
    sound = rng.normal(size=_NOISE_SAMPLES) if white else augmentation.random_noise(rng, RATE, _NOISE_SAMPLES)
    return band_powers(sound)[2:-2]


def _noise(rng: np.random.Generator, frames: int) -> Bands:
    """At unit power. It is steady, or swells and fades, or comes in knocks."""
    steady, chance = _steady_noise(int(rng.integers(_NOISES))), rng.random()
    noise = steady[rng.integers(len(steady) - frames) :][:frames] * _channel(rng)
    if chance < _SWELLING:
        noise *= _patches(rng, frames, rng.uniform(1, 6))
    elif chance < _SWELLING + _KNOCKING:
        knocks = (rng.random(frames) < 0.04) * rng.exponential(size=frames)
        noise *= 0.01 + scipy.signal.lfilter([1], [1, -rng.uniform(0.1, 0.8)], knocks)[:, None]
    return noise / (noise.sum(1).mean() + 1e-20)
