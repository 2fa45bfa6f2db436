"""Effects on one channel in NumPy, for sounds that are rendered once. Augmentation is in `dsp.effects`.

Those that take `rng` draw their own settings. `filtered` and delays are circular: the end rings into the start.
"""

from collections.abc import Callable

import numpy as np
import scipy.fft
from jaxtyping import Complex, Float

from jaxslots.dsp import acoustics

Wave = Float[np.ndarray, " samples"]


def amplitude(db: float) -> np.float32:
    """The factor that changes a level by so many decibels."""
    return np.float32(10 ** (db / 20))


def attack_of(sound: Wave, rate: int) -> int:
    """The sample at which a struck or plucked note starts, with 2 ms to spare."""
    return max(int(np.argmax(np.abs(sound) > 0.08 * np.abs(sound).max())) - rate // 500, 0)


def filtered(sound: Wave, gains: Float[np.ndarray, " bins"]) -> Wave:
    """The sound with each bin of its `rfft` multiplied by a gain, which may be complex."""
    return scipy.fft.irfft(scipy.fft.rfft(sound) * gains.astype(np.complex64), len(sound))


def shaped(sound: Wave, rate: int, gains: Callable[[np.ndarray], np.ndarray]) -> Wave:
    """Through the filter whose `gains` are a function of hertz. It rings into silence, and is not circular."""
    size = scipy.fft.next_fast_len(len(sound) + rate // 20, real=True)
    return filtered(np.pad(sound, (0, size - len(sound))), gains(np.fft.rfftfreq(size, 1 / rate)))[
        : len(sound)
    ]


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


def compressor_gain(sound: Wave, rate: int, ratio: float, seconds: float) -> Wave:
    """The gain of a compressor whose threshold is a third of the sound's RMS, and whose detector spans `seconds`."""
    block = max(round(rate * seconds / 2), 1)
    power = np.square(np.pad(sound, (0, -len(sound) % block))).reshape(-1, block).mean(1)
    over = np.convolve(np.pad(power, 1, "edge"), (0.25, 0.5, 0.25), "valid") / (power.mean() / 9 + 1e-20)
    gains = over.clip(1) ** ((1 / ratio - 1) / 2)
    return np.interp(np.arange(len(sound)), (np.arange(len(gains)) + 0.5) * block, gains).astype(np.float32)


def compression(rng: np.random.Generator, sound: Wave, rate: int, ratios: tuple[float, float]) -> Wave:
    """A `compressor_gain` of random speed, with a ratio in that range."""
    return compressor_gain(sound, rate, rng.uniform(*ratios), rng.uniform(0.01, 0.1))


def saturated(sound: Wave, drive: float, bias: float = 0.0) -> Wave:
    """Soft clipping, at the same RMS. `drive` is the RMS at the clipper, and `bias` adds even harmonics."""
    clipped = np.tanh(with_rms(sound, drive) + np.float32(bias))
    return with_rms(clipped - np.float32(np.tanh(bias)), sound.std())


def delayed(sound: Wave, delays: Float[np.ndarray, " samples"]) -> Wave:
    """Each sample taken from so many samples earlier."""
    places = (np.arange(len(sound)) - delays) % len(sound)
    before = places.astype(np.int32) % len(sound)
    return sound[before] + (np.roll(sound, -1) - sound)[before] * (places % 1).astype(np.float32)


def second_take(rng: np.random.Generator, sound: Wave, rate: int) -> Wave:
    """A copy that drifts in time and pitch, as a part that is recorded twice does."""
    knots = np.arange(0, len(sound) + rate, rng.uniform(0.2, 0.6) * rate)
    seconds = rng.uniform(0.005, 0.03) + rng.normal(0, 0.003, len(knots))
    return delayed(sound, np.interp(np.arange(len(sound)), knots, seconds * rate))


def echo_gains(rng: np.random.Generator, rate: int, length: int) -> Complex[np.ndarray, " bins"]:
    """For `filtered`: a delay with feedback, without the direct sound."""
    response, delay = np.zeros(length, np.float32), round(rng.uniform(0.07, 0.5) * rate)
    repeats = response[delay::delay]
    repeats += rng.uniform(0.1, 0.4) * rng.uniform(0, 0.5) ** np.arange(len(repeats))
    return scipy.fft.rfft(response)


def amplified(rng: np.random.Generator, sound: Wave, rate: int, drive: float) -> Wave:
    """Through a guitar amplifier: a tone control, a clipper at `drive`, and a loudspeaker's cabinet."""
    if drive > 1:  # Bass would muddy the distortion.
        sound = shaped(sound, rate, lambda hertz: hertz / (hertz + rng.uniform(100, 800)))
    clipped = saturated(sound, drive, rng.uniform(0, 0.4))
    return equalised(rng, clipped, rate, rng.uniform(1, 4), knots=30, low=20, high=rng.uniform(3000, 6500))
