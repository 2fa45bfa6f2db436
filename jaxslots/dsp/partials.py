"""Finds the partials of a sound, and their frequencies to a few cents."""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float

from jaxslots.dsp.spectrogram import power_stft, to_db

_HERTZ = (100, 2000)  # Lower partials are measured too coarsely, and higher ones are sharp on stiff strings.
_AROUND_HERTZ, _PROMINENCE_DB, _RANGE_DB = 120, 10.0, 50.0
_BAND, _BAND_FLOOR = 0.08, 0.1  # How far a partial may reach each way, and the least power in it, as shares.
_MOST_PEAKS = 64


class Partials(NamedTuple):
    """The highest peaks of each frame. One that is no partial has a weight of 0."""

    hertz: Float[Array, "frames peaks"]
    width: Float[Array, "frames peaks"]  # In cents.
    weight: Float[Array, "frames peaks"]


def find_partials(frames: Float[Array, "frames size"], *, rate: int) -> Partials:
    """The frames' peak should be about 1."""
    size = frames.shape[1]
    step, reach = rate / (2 * size), int(_BAND * _HERTZ[1] * 2 * size / rate)
    power = power_stft(frames, 2 * size, size, window=size, centred=False)[:, 0]
    db, around = to_db(power[:, : int((_HERTZ[1] + _AROUND_HERTZ) / step)]), int(_AROUND_HERTZ / step)
    mirrored = jnp.pad(db, ((0, 0), (around // 2, (around - 1) // 2)), "symmetric")
    mean = lax.reduce_window(mirrored, 0.0, lax.add, (1, around), (1, 1), "VALID") / around
    top, hertz = db.max(1, keepdims=True), step * np.arange(db.shape[1])
    prominence = db - jnp.maximum(mean + _PROMINENCE_DB, top - _RANGE_DB)
    is_peak = (prominence > 0) & (db >= jnp.maximum(jnp.roll(db, 1, 1), jnp.roll(db, -1, 1)))
    heights, at = lax.top_k(
        jnp.where(is_peak & (hertz >= _HERTZ[0]) & (hertz < _HERTZ[1]), db, -jnp.inf), _MOST_PEAKS
    )
    # Vibrato spreads a partial into a band whose peaks are at its edges. The pitch is the band's centre of mass.
    offsets, rows = np.arange(-reach, reach + 1), np.arange(len(frames))[:, None]
    bands = power[rows[..., None], at[..., None] + offsets] * (np.abs(offsets) <= _BAND * at[..., None])
    peak = bands[..., reach]
    shares = (bands / peak[..., None] - _BAND_FLOOR).clip(0)
    shift, square = ((shares * offsets**order).sum(-1) / shares.sum(-1) for order in (1, 2))
    # Loud partials count for more, as they are mostly low harmonics, which lie on the scale.
    weight = 10 ** ((heights - top) / 40) * prominence[rows, at].clip(1e-3, _PROMINENCE_DB)
    width = 1200 * jnp.log2(1 + jnp.sqrt(jnp.abs(square - shift**2)) / at)
    return Partials(step * (at + shift), width, jnp.where(bands.max(-1) <= peak, weight, 0))
