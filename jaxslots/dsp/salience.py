"""How strongly each pitch sounds in each frame of a mixture, and the peaks of that salience."""

import functools

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float

from jaxslots.dsp.spectrogram import power_stft

FRAME_RATE = 125
LOW_REGISTER = 52  # Under this MIDI pitch the window is so long that a jump looks like a quick glide.
# MIDI pitches, and their window in seconds. A short one follows vibrato; low harmonics need a long one to be resolved.
_REGISTERS = ((28, LOW_REGISTER, 0.096), (LOW_REGISTER, 100, 0.04))
_STEPS = 8  # In a semitone.
_HARMONICS, _TOP_HERTZ = 10, 5000
_APART_STEPS = 6  # Of two peaks no further apart, only the higher counts.
_WEAKEST = 0.15  # Against the frame's highest peak.
_MOST_PEAKS = 24


def overhang(rate: int) -> int:
    """The samples that a frame reaches to each side of its centre."""
    return round(_REGISTERS[0][2] * rate) // 2


def salient_pitches(
    samples: Float[Array, " overhang+samples+overhang"], *, rate: int
) -> tuple[Float[Array, "time peaks"], Float[Array, "time peaks"]]:
    """The MIDI pitches of each frame's highest peaks, rising, and their levels in dB. Unused places have a pitch of 0.

    `rate` is a multiple of FRAME_RATE.
    """
    salience = jnp.concatenate([_salience(samples, rate, *register) for register in _REGISTERS], 1)
    width = salience.shape[1]
    padded = jnp.pad(salience, ((0, 0), (_APART_STEPS, _APART_STEPS)))
    around = [padded[:, first : first + width] for first in range(2 * _APART_STEPS + 1)]
    is_peak = salience >= functools.reduce(jnp.maximum, around)
    is_peak &= (salience > _WEAKEST * salience.max(1, keepdims=True).clip(0)) & (
        np.arange(width) % (width - 1) > 0
    )
    heights, at = lax.top_k(jnp.where(is_peak, salience, 0), _MOST_PEAKS)
    below, above = (jnp.take_along_axis(salience, at + side, 1, mode="clip") for side in (-1, 1))
    steps = at + (above - below) / (4 * heights - 2 * (above + below) + 1e-9)
    pitches = jnp.where(heights > 0, _REGISTERS[0][0] + steps / _STEPS, 0)
    return lax.sort_key_val(pitches, 40 * jnp.log10(heights + 1e-30))


def _salience(
    samples: Float[Array, " samples"], rate: int, low: int, high: int, seconds: float
) -> Float[Array, "time pitches"]:
    """For each pitch, the square roots of the magnitudes at its harmonics, less those between them."""
    size, hop = round(seconds * rate), rate // FRAME_RATE
    frames, fft_size = (len(samples) - 2 * overhang(rate)) // hop, 1 << size.bit_length()
    power = power_stft(
        samples[overhang(rate) - size // 2 :], fft_size, hop, frames, window=size, centred=False
    )
    comb = _comb(low, high, rate / fft_size)
    return jnp.matmul(jnp.sqrt(jnp.sqrt(power[:, : len(comb)]) / size), comb, precision="highest")


@functools.cache
def _comb(low: int, high: int, bin_hertz: float) -> Float[np.ndarray, "bins pitches"]:
    hertz = 440 * 2 ** ((np.arange(low, high, 1 / _STEPS) - 69) / 12)
    bins = np.arange(min(_TOP_HERTZ, (_HARMONICS + 1) * hertz[-1]) / bin_hertz)
    comb = np.zeros((len(bins), len(hertz)))
    for multiple in np.arange(1, 2 * _HARMONICS + 2) / 2:
        weight = -0.5 if multiple % 1 else 1
        comb += weight * np.exp(-((bins[:, None] - multiple * hertz / bin_hertz) ** 2))
    return np.where(np.abs(comb) > 1e-9, comb, 0).astype(np.float32)  # Denormal numbers are slow.
