"""Synthetic rooms, equalisers and noises, made with NumPy. `make_tables` stacks them for `effects` and `filters`.

A resumed run depends on the order of these draws.
"""

from collections.abc import Callable, Sequence

import numpy as np
from jaxtyping import Float

Room = Callable[[np.random.Generator, int, int], np.ndarray]  # As `random_response`.


def random_eq_gains(
    rng: np.random.Generator, hertz: Float[np.ndarray, " bins"], spread_db: float, knots: int = 10
) -> Float[np.ndarray, " bins"]:
    """Gains of a smooth random equaliser: a tilt, and bumps evenly spaced in octaves."""
    octaves = np.log2(np.maximum(hertz, 30.0) / 500)
    bumps = np.interp(octaves, np.linspace(-4, 4, knots), rng.normal(0, spread_db, knots))
    return 10 ** ((bumps + rng.normal(0, spread_db / 2) * octaves) / 20)


def random_response(rng: np.random.Generator, rate: int, length: int) -> Float[np.ndarray, " length"]:
    """An impulse response of unit energy: a room and a microphone, both random."""
    if rng.random() >= 0.7:
        return _through_microphone(rng, np.zeros(length), rate)
    tail = reverb_tail(rng, rate, length, rng.uniform(0.15, 1.8))
    return _through_microphone(rng, tail * 10 ** (rng.uniform(-18, 6) / 20), rate)


def distant_response(rng: np.random.Generator, rate: int, length: int) -> Float[np.ndarray, " length"]:
    """As `random_response`, from so far away that the reverberation outweighs the direct sound, with single echoes."""
    decay = np.exp(rng.uniform(np.log(0.35), np.log(2.8)))
    response = reverb_tail(rng, rate, length, decay) * 10 ** (rng.uniform(0, 13) / 20)
    delays = rng.uniform(0.002, 0.07, rng.integers(2, 12))
    response[(delays * rate).astype(int)] += rng.uniform(0.2, 1, len(delays)) * np.exp(-delays / 0.06)
    return _through_microphone(rng, response, rate)


def reverb_tail(
    rng: np.random.Generator, rate: int, length: int, decay: float
) -> Float[np.ndarray, " length"]:
    """Of unit energy. It falls by 60 dB in `decay` seconds, and its treble twice as fast."""
    hertz, seconds = np.fft.rfftfreq(length, 1 / rate), np.arange(length) / rate
    tail, treble = np.zeros(length), hertz**2 / (hertz**2 + 2000**2)
    for gains, time in ((1 - treble, decay), (treble, decay / 2)):
        noise = np.fft.irfft(np.fft.rfft(rng.normal(size=length)) * gains, length)
        tail += noise * 10 ** (-3 * seconds / time)
    tail[seconds < rng.uniform(0.002, 0.02)] = 0
    return tail / np.linalg.norm(tail)


def _through_microphone(
    rng: np.random.Generator, response: Float[np.ndarray, " length"], rate: int
) -> Float[np.ndarray, " length"]:
    """Adds the direct sound to a room's echoes, and colours both."""
    length, hertz = len(response), np.fft.rfftfreq(len(response), 1 / rate)
    response[0] = 1
    gains = random_eq_gains(rng, hertz, rng.uniform(0, 4))
    if rng.random() < 0.3:  # A small microphone.
        gains *= hertz**2 / (hertz**2 + rng.uniform(40, 250) ** 2)
    if rng.random() < 0.2:  # A low sample rate or a lossy codec.
        gains /= 1 + (hertz / rng.uniform(3500, 7500)) ** 40
    # A filter of zero phase rings on both sides of the direct sound, so that is delayed a little first.
    response = np.fft.irfft(np.fft.rfft(np.roll(response, rate // 200)) * gains, length)
    return (response / np.linalg.norm(response)).astype(np.float32)


def random_noise(rng: np.random.Generator, rate: int, length: int) -> Float[np.ndarray, " length"]:
    """Noise of unit power, from white to brown, sometimes with mains hum."""
    hertz = np.fft.rfftfreq(length, 1 / rate)
    gains = random_eq_gains(rng, hertz, 3.0) * np.maximum(hertz, 20.0) ** -rng.uniform(0, 1)
    noise = np.fft.irfft(np.fft.rfft(rng.normal(size=length)) * gains, length)
    if rng.random() < 0.15:
        phase = 2 * np.pi * rng.choice([50, 60]) * np.arange(length) / rate
        noise += noise.std() * sum(rng.uniform(0, 1) / k * np.sin(k * phase) for k in range(1, 6))
    return (noise / noise.std()).astype(np.float32)


def make_tables(
    rate: int, samples: int, rooms: Sequence[Room], noises: int, room_samples: int = 0, fft_size: int = 0
) -> dict[str, np.ndarray]:
    """What `filters.room` and `effects.add_noise` choose from. It is the same on every call.

    "noises" is [noises, samples]. "rooms" has a response of each of `rooms`, by default of at most two seconds, as a
    spectrum over `fft_size`, by default `samples`.
    """
    rng, length = np.random.default_rng(0), room_samples or min(samples, 2 * rate)
    spectra = [
        np.fft.rfft(room(rng, rate, length), fft_size or samples).astype(np.complex64) for room in rooms
    ]
    return {
        "rooms": np.stack(spectra),
        "noises": np.stack([random_noise(rng, rate, samples) for _ in range(noises)]),
    }
