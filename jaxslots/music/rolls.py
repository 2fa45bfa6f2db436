"""From notes to piano rolls. Frame i is centred on the time i / rate."""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int, Shaped

from jaxslots.devices import platform
from jaxslots.music.names import PIANO_PITCHES
from jaxslots.music.note_table import NoteTable

KEYS, LOWEST = len(PIANO_PITCHES), PIANO_PITCHES[0]
ONSET_SECONDS = 0.05  # An onset is a triangle that falls to zero this far on either side.

Roll = Float[np.ndarray, "time keys"]


class Rolls(NamedTuple):
    """Piano rolls of where notes start, where they sound, and how hard they are struck."""

    onset: Roll
    frame: Roll
    velocity: Roll  # From 0 to 1, under the onsets.


def on_keyboard(notes: NoteTable) -> NoteTable:
    """The notes that lie within a piano's 88 keys."""
    return notes[(notes["pitch"] >= LOWEST) & (notes["pitch"] < LOWEST + KEYS)]


def to_rolls(notes: NoteTable, frames: int, rate: float) -> Rolls:
    """Notes may start before the first frame or end after the last. Pitches off the keyboard are left out."""
    notes = on_keyboard(notes)
    keys, reach = notes["pitch"].astype(int) - LOWEST, int(np.ceil(ONSET_SECONDS * rate))
    first, last = (np.rint(notes[name] * rate).astype(int) for name in ("onset", "offset"))
    edges = np.zeros((frames + 1, KEYS), np.int32)
    np.add.at(edges, (first.clip(0, frames), keys), 1)
    np.add.at(edges, ((last + 1).clip(0, frames), keys), -1)

    near = first[:, None] + np.arange(-reach, reach + 1)
    heights = 1 - np.abs(near / rate - notes["onset"][:, None]) / ONSET_SECONDS
    rows, columns = np.nonzero((heights > 0) & (near >= 0) & (near < frames))
    onset, velocity = np.zeros((2, frames, KEYS), np.float32)
    np.maximum.at(onset, (near[rows, columns], keys[rows]), heights[rows, columns].astype(np.float32))
    velocity[near[rows, columns], keys[rows]] = notes["velocity"][rows] / 127
    return Rolls(onset, (edges[:-1].cumsum(0) > 0).astype(np.float32), velocity)


def on_device(
    notes: Float[Array, "notes 4"], group: Int[Array, " notes"], groups: int, frames: int, rate: float
) -> tuple[Float[Array, "groups time keys"], ...]:
    """As `to_rolls`, for each group of one example's notes: onset, offset, pitch and velocity. Group -1 is left out."""
    onset, offset, pitch, velocity = notes.T[..., None]
    key, times = pitch[:, 0].astype(int) - LOWEST, jnp.arange(frames)
    rows = jnp.where((group >= 0) & (key >= 0) & (key < KEYS), group * KEYS + key, groups * KEYS)
    is_own = rows[:, None] == jnp.arange(groups * KEYS)

    def highest(values: Shaped[Array, "notes time"]) -> Float[Array, "groups time keys"]:
        if platform.target() == "cpu":
            roll = jnp.zeros((groups * KEYS, frames)).at[rows].max(values.astype(jnp.float32), mode="drop")
        elif values.dtype == bool:  # A scatter is slow there, and a product is quickest.
            roll = (is_own.T.astype(jnp.bfloat16) @ values.astype(jnp.bfloat16) > 0).astype(jnp.float32)
        else:
            roll = jnp.where(is_own[..., None], values[:, None], 0).max(0)
        return roll.reshape(groups, KEYS, frames).swapaxes(1, 2)

    heights = (1 - jnp.abs(times / rate - onset) / ONSET_SECONDS).clip(0)
    sounds = (times >= jnp.rint(onset * rate)) & (times <= jnp.rint(offset * rate))
    return highest(heights), highest(sounds), highest((heights > 0) * (velocity / 127))
