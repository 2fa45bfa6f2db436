"""What the peaks of the spectrum say about each frame. Nothing here is learned, so it holds for any kind of sound."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from jaxslots.data.annotated.annotated_crops import AnalysisFormat
from jaxslots.dsp.spectrogram import power_stft
from jaxslots.music.tuning import STANDARD

Bins = Float[Array, "time bins"]

_WINDOW_SECONDS, _HIGHEST_HERTZ, _AROUND_BINS = 0.256, 2350, 31
_NOTES = 100  # No partial is as high as that note.
# Over the spectrum around: of any partial, and of one that may be held.
_PEAK_NEPERS, _CLEAR_NEPERS = 0.5, 1.0
_CHROMA_PITCHES, _BASS_PITCHES = slice(36, 84), slice(28, 60)  # C2 to B5, and E1 to B3.
_BASS_SHARE = 0.3  # Of the strongest partial in the bass.
_LOWEST_HELD, _STEPS = 40, 6  # A held partial moves by at most one of so many steps to a semitone.
_MAINS_HERTZ, _MAINS_TOLERANCE = (50, 60), 0.004


class Partials(NamedTuple):
    """Magnitudes, but for `bass`."""

    chroma: Float[Array | np.ndarray, "time 12"]
    bass: Int[Array | np.ndarray, " time"]  # The pitch class of the lowest strong partial, or -1.
    total: Float[Array | np.ndarray, " time"]
    held: Float[Array | np.ndarray, " time"]  # Of the partials that keep their pitch.
    hum: Float[Array | np.ndarray, " time"]  # Of those that keep it at a multiple of the mains frequency.


def measure(sound: Float[Array, " samples"], stretch: Float[Array, ""], form: AnalysisFormat) -> Partials:
    """Of one chunk, whose frequencies are `stretch` times lower than the recording's."""
    hertz, magnitude, prominence = _peaks(sound, form)
    pitch = 69 + 12 * jnp.log2(hertz / STANDARD)
    note = jnp.rint(pitch).astype(int)

    # Neither what the background adds to a partial counts, nor one that lies between two notes.
    weight = magnitude * -jnp.expm1(_PEAK_NEPERS - prominence) * jnp.cos(np.pi * (pitch - note)) ** 2
    by_note = _summed(note, weight, _NOTES)
    chroma, low = by_note[:, _CHROMA_PITCHES].reshape(len(note), -1, 12).sum(1), by_note[:, _BASS_PITCHES]
    strong = low > _BASS_SHARE * low.max(1, keepdims=True)
    bass = jnp.where(strong.any(1), (_BASS_PITCHES.start + strong.argmax(1)) % 12, -1)

    magnitude *= pitch > _LOWEST_HELD
    clear, step = magnitude * (prominence > _CLEAR_NEPERS), jnp.rint(pitch * _STEPS).astype(int).clip(0)
    lag = round(_WINDOW_SECONDS * form.rate / (form.hop * form.harmony_stride))
    later = jnp.pad(_summed(step, clear, _NOTES * _STEPS), ((0, lag), (1, 1)))[lag:]
    later = jnp.maximum(jnp.maximum(later[:, :-2], later[:, 2:]), later[:, 1:-1])
    held = jnp.minimum(clear, 2 * jnp.take_along_axis(later, step, 1, mode="clip"))
    multiples = hertz * stretch / np.array(_MAINS_HERTZ)[:, None, None]
    on_mains = jnp.abs(multiples - jnp.rint(multiples)) < _MAINS_TOLERANCE * multiples
    return Partials(chroma, bass, magnitude.sum(1), held.sum(1), (held * on_mains).sum(2).max(0))


def _peaks(sound: Float[Array, " samples"], form: AnalysisFormat) -> tuple[Bins, Bins, Bins]:
    """Each bin's peak: its frequency, its magnitude (0 for none), and its nepers over the spectrum around."""
    size, hop = 2 * round(_WINDOW_SECONDS * form.rate / 2), form.hop * form.harmony_stride
    padded = jnp.pad(sound, ((size + form.hop - hop) // 2, 0))
    power = power_stft(padded, size, hop, len(sound) // hop, centred=False)
    levels = jnp.log(jnp.sqrt(power[:, : round(_HIGHEST_HERTZ * _WINDOW_SECONDS)]) + 1e-5)
    around = jnp.pad(levels, ((0, 0), (_AROUND_BINS // 2,) * 2), "symmetric")
    around = jax.lax.reduce_window(around, 0.0, jax.lax.add, (1, _AROUND_BINS), (1, 1), "VALID")
    level, prominence = levels[:, 1:-1], (levels - around / _AROUND_BINS)[:, 1:-1]
    rise, fall = level - levels[:, :-2], level - levels[:, 2:]
    is_peak = (rise > 0) & (fall >= 0) & (prominence > _PEAK_NEPERS)
    shift = jnp.where(is_peak, (rise - fall) / (rise + fall) / 2, 0)  # To the top of a parabola.
    return (jnp.arange(1, level.shape[1] + 1) + shift) / _WINDOW_SECONDS, is_peak * jnp.exp(level), prominence


def _summed(column: Int[Array, "time bins"], values: Bins, columns: int) -> Float[Array, "time columns"]:
    """Peaks below the first column are added to it."""
    return jax.vmap(lambda column, values: jnp.bincount(column, values, length=columns))(column, values)
