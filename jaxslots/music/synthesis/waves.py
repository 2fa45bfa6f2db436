"""What the host's instruments share: filters, a compressor and an amplifier. Augmentation is in `dsp.effects`."""

from collections.abc import Callable

import numpy as np
import scipy.fft
import scipy.ndimage
from jaxtyping import Float

from jaxslots.dsp import acoustics

Wave = Float[np.ndarray, " samples"]


def amplitude(db: float) -> np.float32:
    """The factor that changes a level by so many decibels."""
    return np.float32(10 ** (db / 20))


def attack_of(sound: Wave, rate: int) -> int:
    """The sample at which a struck or plucked note starts, with 2 ms to spare."""
    return max(int(np.argmax(np.abs(sound) > 0.08 * np.abs(sound).max())) - rate // 500, 0)


def shaped(sound: Wave, rate: int, gains: Callable[[np.ndarray], np.ndarray]) -> Wave:
    """Through the filter whose `gains` are a function of hertz. It rings into silence, and is not circular."""
    size = scipy.fft.next_fast_len(len(sound) + rate // 20, real=True)
    response = gains(np.fft.rfftfreq(size, 1 / rate)).astype(np.float32)
    return scipy.fft.irfft(scipy.fft.rfft(sound, size) * response, size)[: len(sound)]


def equalised(
    rng: np.random.Generator,
    sound: Wave,
    rate: int,
    spread_db: float,
    knots: int,
    low: float = 1e-9,
    high: float = np.inf,
) -> Wave:
    """Through a random equaliser, which also rolls off under `low` and over `high` hertz."""

    def gains(hertz: np.ndarray) -> np.ndarray:
        passed = hertz / (hertz + low) / (1 + (hertz / high) ** 4)
        return passed * acoustics.random_eq_gains(rng, hertz, spread_db, knots)

    return shaped(sound, rate, gains)


def with_rms(sound: Wave, rms: float) -> Wave:
    """The sound at that root mean square. Silence stays silent."""
    return sound * np.float32(rms / (sound.std() + 1e-12))


def compressed(sound: Wave, rate: int, ratio: float, seconds: float) -> Wave:
    """Through a compressor whose threshold is a third of the sound's RMS, and whose detector spans `seconds`."""
    power = scipy.ndimage.uniform_filter1d(sound**2, round(rate * seconds))
    return sound * (power / (power.mean() / 9 + 1e-20)).clip(1) ** ((1 / ratio - 1) / 2)


def amplified(rng: np.random.Generator, sound: Wave, rate: int, drive: float) -> Wave:
    """Through a guitar amplifier: a tone control, a clipper at the RMS `drive`, and a loudspeaker's cabinet."""
    if drive > 1:  # Bass would muddy the distortion.
        sound = shaped(sound, rate, lambda hertz: hertz / (hertz + rng.uniform(100, 800)))
    bias = np.float32(rng.uniform(0, 0.4))  # It adds even harmonics.
    clipped = with_rms(np.tanh(with_rms(sound, drive) + bias) - np.tanh(bias), sound.std())
    return equalised(rng, clipped, rate, rng.uniform(1, 4), knots=30, low=20, high=rng.uniform(3000, 6500))
