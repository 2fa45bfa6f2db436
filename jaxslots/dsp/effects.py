"""Augmentation on the device: what changes a waveform's level, time, pitch or place. `filters` has the linear effects.

Each function takes one example, of any sample rate, and draws its settings from that example's key. Use `jax.vmap`
for a batch. Channels come before samples, and all get the same treatment. Delays wrap around the example's ends.
"""

from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jax.typing import ArrayLike
from jaxtyping import Array, Bool, Float, Key

from jaxslots.devices.batchwise import map_rows
from jaxslots.dsp import fourier
from jaxslots.dsp.dice import Dice
from jaxslots.dsp.spectrogram import abs2, frame, hann, overlap_add

Sound = Float[Array, "*channels samples"]
Stereo = Float[Array, "2 samples"]
Curve = Float[Array, " samples"]
Range = tuple[ArrayLike, ArrayLike]

SIDES = np.array([[1], [-1]], np.float32)  # How the side enters left and right.

_DETECTOR_RATE = 400  # A compressor's, in hertz.
_ENVELOPE_HOP_SECONDS, _LIFTER_SECONDS = 0.016, 0.0016
_MOST_FORMANT_NEPERS = 2.0  # Of the gain that moving the formants may give a bin.


def when(condition: Bool[Array, ""], effect: Callable[[Sound], Sound], sound: Sound) -> Sound:
    """The sound with the effect, if the condition holds. Under `map_rows` a CPU spends nothing on it otherwise."""
    return jax.lax.cond(condition, effect, lambda sound: sound, sound)


def amplitude(db: ArrayLike) -> Array:
    """The factor that changes a level by so many decibels."""
    return jnp.exp(jnp.multiply(db, np.log(10) / 20))


def rms(sound: Sound) -> Float[Array, ""]:
    """Of all channels together. It is never 0."""
    return jnp.sqrt(jnp.mean(sound**2) + 1e-24)


def with_rms(sound: Sound, level: ArrayLike) -> Sound:
    """Silence stays silent."""
    return sound * (level / rms(sound))


def gain(key: Key[Array, ""], sound: Sound, spread_db: ArrayLike) -> Sound:
    """Louder or softer, by a normal number of decibels."""
    return sound * amplitude(Dice(key).normal(0, spread_db))


def add_noise(
    key: Key[Array, ""],
    sound: Sound,
    noises: Float[Array, "noises length"],
    db: Range,
    level: ArrayLike | None = None,
) -> Sound:
    """With one of `noises`, which have unit power, at a level in that range against `level` or the sound's RMS."""
    dice = Dice(key)
    noise = jnp.resize(dice.choice(noises), sound.shape[-1:])
    return sound + noise * (amplitude(dice.uniform(*db)) * (rms(sound) if level is None else level))


def distort(key: Key[Array, ""], sound: Sound, drives: Range) -> Sound:
    """Soft clipping, at about the same RMS. A drive is the RMS at the clipper: 0.3 warms, and 10 is a fuzz."""
    dice, level = Dice(key), rms(sound)
    drive, bias = dice.log_uniform(*drives), dice.uniform(0, 0.4)  # The bias adds even harmonics.
    return (jnp.tanh(sound * (drive / level) + bias) - jnp.tanh(bias)) * (level * jnp.hypot(1, 1 / drive))


def compression(
    key: Key[Array, ""], sound: Sound, rate: int, ratios: Range, threshold_db: Range = (-12, -4)
) -> Curve:
    """The gain of a compressor with a random attack and release. Multiply the sound by it, or each stem of a mix.

    The threshold is against the sound's RMS. A high one with a high ratio makes a limiter.
    """
    dice, block, length = Dice(key), rate // _DETECTOR_RATE, sound.shape[-1]
    power = frame(sound.reshape(-1, length) ** 2, block, block, -(-length // block)).mean((0, 2)) + 1e-24
    over = (jnp.log(power / power.mean()) / 2 - dice.uniform(*threshold_db) * np.log(10) / 20).clip(0)
    lags = jnp.arange(len(power)) / _DETECTOR_RATE
    released = lags / dice.log_uniform(0.03, 0.3)
    held = jax.lax.cummax(over + released) - released
    attack = jnp.exp(-lags[:16] / dice.log_uniform(0.001, 0.012))
    smooth = jnp.convolve(
        jnp.pad(held, (len(attack) - 1, 0), "edge"), attack / attack.sum(), "valid", precision="highest"
    )
    return ramp(jnp.exp(smooth * (1 / dice.uniform(*ratios) - 1)), block)[:length]


def pan(key: Key[Array, ""], sound: Stereo, spread: ArrayLike, widths: Range = (1, 1)) -> Stereo:
    """Mirrored half the time, with the side scaled by a width, and moved by `spread`, where 1 is one loudspeaker."""
    dice = Dice(key)
    width = dice.uniform(*widths) * jnp.where(dice.chance(0.5), 1, -1)
    gains = np.sqrt(0.5) * jnp.cos(np.pi / 4 * (1 + SIDES * dice.normal(0, spread).clip(-1, 1)))
    return gains * (1 + SIDES * width) * sound[0] + gains * (1 - SIDES * width) * sound[1]


def ramp(values: Float[Array, " frames"], hop: int) -> Float[Array, " frames*hop"]:
    """A value for each sample, by linear interpolation. Value i belongs to sample i * hop."""
    slopes = jnp.diff(values, append=values[-1:])
    return (values[:, None] + slopes[:, None] * (jnp.arange(hop) / hop)).ravel()


def resample(sound: Sound, places: Float[Array, " new"], cubic: bool = True) -> Float[Array, "*channels new"]:
    """The sound at fractional samples. Nothing is filtered out first, so much speeding up aliases the treble."""
    before = jnp.floor(places)
    part, index = places - before, before.astype(jnp.int32)

    def one(channel: Curve) -> Curve:
        a, b, c, d = (
            channel.at[index + tap].get(mode="clip", wrap_negative_indices=False) for tap in (-1, 0, 1, 2)
        )
        if not cubic:
            return b + (c - b) * part
        return b + part / 2 * (c - a + part * (2 * a - 5 * b + 4 * c - d + part * (3 * (b - c) + d - a)))

    return map_rows(one, sound.reshape(-1, sound.shape[-1])).reshape(*sound.shape[:-1], -1)


def change_speed(sound: Sound, semitones: ArrayLike, samples: int) -> Sound:
    """The first `samples` of the sound, played that much higher and faster."""
    return resample(sound, jnp.arange(samples) * jnp.exp2(jnp.divide(semitones, 12)))


def delay(sound: Sound, samples: Curve) -> Sound:
    """Each sample taken from so many samples earlier, which is less than the sound's length."""
    length = sound.shape[-1]
    places = jnp.arange(length) - samples
    return resample(sound, places + length * ((places < 0).astype(int) - (places >= length)), cubic=False)


def double(key: Key[Array, ""], sound: Sound, rate: int) -> Sound:
    """A copy that drifts in time and pitch, as a part that is recorded twice does."""
    dice, hop, length = Dice(key), rate // 3, sound.shape[-1]
    seconds = dice.normal(dice.uniform(0.008, 0.035), 0.003, length // hop + 2)
    return delay(sound, ramp(seconds * rate, hop)[:length])


def shift_pitch(sound: Sound, rate: int, semitones: ArrayLike, grain_seconds: ArrayLike = 0.09) -> Sound:
    """At the same speed, by two cross-faded delays that sweep. The formants move too."""
    grain = jnp.multiply(grain_seconds, rate)
    sweep = jnp.arange(sound.shape[-1]) * ((1 - jnp.exp2(jnp.divide(semitones, 12))) / grain)
    first, second = (its - jnp.floor(its) - 0.5 for its in (sweep, sweep + 0.5))
    fade = (1 - 2 * jnp.abs(first)) ** 2 * (1 + 4 * jnp.abs(first))
    return fade * delay(sound, first * grain) + (1 - fade) * delay(sound, second * grain)


def shift_formants(sound: Curve, rate: int, semitones: ArrayLike) -> Curve:
    """The spectral envelope moved along frequency. The pitch stays."""
    hop = 64 * max(round(rate * _ENVELOPE_HOP_SECONDS / 64), 1)
    window = np.sqrt(hann(2 * hop))
    bins = np.arange(hop + 1)
    orders = np.arange(1, round(rate * _LIFTER_SECONDS))
    spectra = fourier.rfft(frame(jnp.pad(sound, (hop, 0)), 2 * hop, hop, -(-len(sound) // hop) + 1) * window)
    magnitudes = jnp.sqrt(abs2(spectra))
    logs = jnp.log(
        magnitudes + 0.05 * magnitudes[:, : round(8000 * 2 * hop / rate)].mean(1, keepdims=True) + 1e-9
    )
    own, moved = (
        jnp.cos(np.pi / hop * orders[:, None] * its)
        for its in (bins, (bins * jnp.exp2(jnp.divide(semitones, -12))).clip(0, hop))
    )
    cepstra = jnp.matmul(logs - logs.mean(1, keepdims=True), own.T, precision="highest") * (2 / hop)
    nepers = jnp.matmul(cepstra, moved - own, precision="highest")
    frames = (
        fourier.irfft(spectra * jnp.exp(nepers.clip(-_MOST_FORMANT_NEPERS, _MOST_FORMANT_NEPERS))) * window
    )
    return with_rms(overlap_add(frames, hop)[hop:][: len(sound)], rms(sound))
