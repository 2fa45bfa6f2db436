"""From piano rolls to notes. The device reduces rolls to peaks and bits, and the host makes notes of those."""

import math
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.typing import ArrayLike
from jaxtyping import Array, Bool, Float, Int, Shaped, UInt8

from jaxslots.music import note_table
from jaxslots.music.note_table import NoteTable
from jaxslots.music.rolls import KEYS, LOWEST, ONSET_SECONDS

SILENT_FRAME = np.zeros(KEYS // 8, np.uint8)  # As `pack` gives it.

_PEAKS_PER_SECOND = 128  # On average over a roll. Of more, the strongest are kept.


class Peaks(NamedTuple):
    """Where notes start. The device fills a fixed number of rows, and those that it does not need have no strength."""

    frame: Int[Any, " peaks"]
    key: Int[Any, " peaks"]
    shift: Float[Any, " peaks"]  # From `frame` to the centre of mass, in frames.
    strength: Float[Any, " peaks"]  # The area, as a share of a whole triangle's.
    values: Float[Any, "peaks values"]  # Whatever else the model says of each note.

    def select(self, rows: Shaped[np.ndarray, " rows"]) -> "Peaks":
        return Peaks(*(field[rows] for field in self))


def reach(rate: float) -> int:
    """The frames on each side of a peak that belong to it."""
    return max(1, int(ONSET_SECONDS * rate - 1e-6))


def find_peaks(
    onset: Float[Array, "time keys"], rate: float, threshold: ArrayLike, *rolls: Float[Array, "time keys"]
) -> Peaks:
    """The peaks that are stronger than `threshold`, with what each of `rolls` has there as their values.

    A peak is judged by its area, so that one whose time is unsure still counts.
    """
    steps, length = np.arange(-reach(rate), reach(rate) + 1), len(onset)
    triangle = (1 - np.abs(steps) / (ONSET_SECONDS * rate)).sum()
    padded = jnp.pad(onset, ((steps[-1], steps[-1]), (0, 0)))
    around = [padded[first : first + length] for first in range(len(steps))]
    strength = sum(around) / triangle
    is_peak = strength > threshold
    for step, other in zip(steps, around, strict=True):
        is_peak &= (onset > other) if step < 0 else (onset >= other)
    most = min(math.ceil(_PEAKS_PER_SECOND * max(length / rate, 1)), onset.size)
    strength, places = jax.lax.top_k(jnp.where(is_peak, strength, 0).ravel(), most)
    moments = jnp.ravel(sum(step * other for step, other in zip(steps, around, strict=True)))[places]
    values = jnp.array([roll.ravel()[places] for roll in rolls]).reshape(len(rolls), most).T
    return Peaks(
        *jnp.divmod(places, onset.shape[1]), moments / (strength * triangle + 1e-9), strength, values
    )


def pack(sounding: Bool[Array, "*rolls time keys"]) -> UInt8[Array, "*rolls time bytes"]:
    """A bit for each key."""
    return jnp.packbits(sounding, -1)


def to_notes(
    peaks: Peaks,
    sounding: UInt8[np.ndarray, "time bytes"],
    rate: float,
    velocity: Float[np.ndarray, " peaks"] | None = None,
    instrument: int = 0,
) -> NoteTable:
    """A note for each peak, in their order. It lasts until its key stops `sounding`, or starts again.

    `velocity` is from 0 to 1.
    """
    stops = np.zeros(len(peaks.key), int)
    for key in np.unique(peaks.key).tolist():
        own = np.flatnonzero(peaks.key == key)
        own = own[np.argsort(peaks.frame[own])]
        silent = np.append(np.flatnonzero(sounding[:, key // 8] & (128 >> key % 8) == 0), len(sounding))
        ends = silent[silent.searchsorted(np.minimum(peaks.frame[own] + reach(rate), len(sounding)))]
        stops[own] = np.minimum(ends, np.append(peaks.frame[own[1:]] + 1, len(sounding)))
    onsets = ((peaks.frame + peaks.shift.astype(np.float64)) / rate).clip(0)
    offsets = np.maximum((stops - 1) / rate, onsets + 1 / rate)
    loudness = 100 if velocity is None else np.rint(velocity * 127).clip(1, 127)
    return note_table.table(onsets, offsets, peaks.key + LOWEST, loudness, instrument)


def notes_in_rolls(
    onset: Float[ArrayLike, "time keys"],
    sounding: Bool[np.ndarray, "time keys"],
    rate: float,
    threshold: float,
) -> NoteTable:
    """Both steps at once, for rolls that are short enough to be in memory whole."""
    peaks = jax.device_get(jax.jit(find_peaks, static_argnums=1)(onset, rate, threshold))
    return note_table.join([to_notes(peaks.select(peaks.strength > 0), np.packbits(sounding, -1), rate)])
