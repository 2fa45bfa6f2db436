"""Data augmentation: synthetic reverberation, equalisation and noise, so that models hold up on real recordings.

The functions that take `rng` use NumPy, and run on the host. `make_tables` stacks their results into arrays that stay
on the devices. The `augment_*` functions draw from those tables inside the training step, for one example and its key.
A resumed run depends on the order of all these draws.
"""

import functools
from collections.abc import Callable, Mapping, Sequence

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int, Key

from jaxslots.dsp import fourier
from jaxslots.dsp.filterbanks import triangles
from jaxslots.dsp.spectrogram import NEPERS_PER_DB
from jaxslots.io.audio import RATE

Room = Callable[[np.random.Generator, int, int], np.ndarray]  # As `random_response`.
Tables = Mapping[str, Array]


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
    samples: int, rooms: Sequence[Room], noises: int, knots: int = 0, fft_size: int = 0
) -> dict[str, np.ndarray]:
    """The arrays that augment clips of `samples`. They are the same on every call.

    "rooms" has the spectrum of one response for each of `rooms`, over `fft_size` (by default `samples`). "noises" is
    [noises, samples]. With `knots`, "tones" is the matrix from that many knots of an equaliser to the bins.
    """
    rng = np.random.default_rng(0)
    responses = [room(rng, RATE, min(samples, 2 * RATE)) for room in rooms]
    tables = {
        "rooms": np.fft.rfft(responses, fft_size or samples).astype(np.complex64),
        "noises": np.stack([random_noise(rng, RATE, samples) for _ in range(noises)]),
    }
    if knots:
        octaves = np.log2(np.fft.rfftfreq(samples, 1 / RATE).clip(30) / 500)
        tables["tones"] = triangles(octaves, np.linspace(-4, 4, knots)).T
    return tables


@functools.cache
def stem_tables(samples: int) -> dict[str, np.ndarray]:
    """The tables that `augment_stems` takes."""
    return make_tables(samples, [random_response] * 192, noises=32, knots=24)


def augment_stems(
    tables: Tables,
    stems: Float[Array, "slots+1 samples"],
    in_mixture: Float[Array, " slots+1"],
    instrument: Int[Array, " slots"],
    key: Key[Array, ""],
) -> tuple[Float[Array, " samples"], Float[Array, "slots+1 samples"]]:
    """A noisy mixture of the stems, and the stems as they sound in it: each with its own equaliser, all in one room.

    The convolution is circular, so the clip's end reverberates into its start, as the music before it would have.
    """
    draw_key, tone_key = jax.random.split(key)
    dry, room, spread, noisy, noise, noise_level = jax.random.uniform(draw_key, (6,))
    # The equaliser goes by instrument, so that one that fills two slots sounds the same in both.
    knots_db = (
        jax.random.normal(tone_key, (64, len(tables["tones"])))[jnp.append(instrument, -1)] * 3 * spread
    )
    filters = jnp.where(dry < 0.45, 1, _equaliser(tables, knots_db) * _choose(tables["rooms"], room))
    spectra, samples = fourier.rfft(stems) * filters, stems.shape[-1]
    mixture = fourier.irfft(functools.reduce(jnp.add, map(jnp.multiply, spectra, in_mixture)), samples)
    gain = _rms(mixture) * _amplitude(noise_level, -65.0, -22.0)
    gain = jnp.where(gain > 0, gain * (noisy < 0.4), 1e-3)  # Silence gets noise, which must give no notes.
    mixture += gain * _choose(tables["noises"], noise)
    return mixture, fourier.irfft(spectra, samples)


def _equaliser(tables: Tables, knots_db: Float[Array, "*batch knots"]) -> Float[Array, "*batch bins"]:
    return jnp.exp(jnp.matmul(knots_db * NEPERS_PER_DB / 2, tables["tones"], precision="highest"))


def _choose(rows: Array, uniform: Float[Array, ""]) -> Array:
    return rows[(uniform * len(rows)).astype(int)]


def _amplitude(uniform: Float[Array, ""], low_db: float, high_db: float) -> Float[Array, ""]:
    return 10 ** (jnp.interp(uniform, jnp.arange(2.0), jnp.array([low_db, high_db])) / 20)


def _rms(samples: Float[Array, " samples"]) -> Float[Array, ""]:
    return jnp.sqrt(jnp.mean(samples**2))
