"""From a stereo spectrogram to masks of four stems. The mid and the side each get masks of their own.

The STFT has the bins and frames of `vocals`, and goes on to 22 kHz, so that a run can start from its weights.
"""

import functools
from collections.abc import Callable
from typing import Any, ClassVar, NamedTuple

import flax.linen as nn
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Complex, Float

from jaxslots.dsp.spectrogram import abs2, stft
from jaxslots.models.vocals import tokens
from jaxslots.models.vocals.networks import Part, PitchOdds, VoiceTrunk, complex_mask
from jaxslots.models.vocals.tokens import (
    HIGH_CELLS,
    HIGH_SIZE,
    LOW_CELLS,
    LOW_PLACES,
    LOW_ROWS,
    LOW_SIZE,
    ROWS,
    WHOLE_BINS,
)
from jaxslots.nn.norm import unit_rms
from jaxslots.nn.patches import FRAMES, Grid, phase_turns, to_planes, to_tokens
from jaxslots.nn.recurrent_block import RecurrentBlock

FFT_SIZE, HOP, BINS = 2816, 704, 1409
NAMES = ("voice", "drums", "bass", "other")

Spectra = Complex[Array, "*batch mid_side frames bins"]
Rows = tuple[tuple[int, int], ...]  # Runs of so many rows, each of so many bins. The last bin is in none.
# For the mid and then the side, logits of voice, drums and bass; and for the mid of the last two, complex corrections.
Planes = tuple[Float[Array, "6 batch frames rows"], Float[Array, "4 batch frames low"]]

_DEEP_BINS, _DEEP_SIZE = 32, 2


class Predictions(NamedTuple):
    """The masks sum to one."""

    masks: Complex[Array, "batch stems mid_side frames rows"]
    pitch_odds: list[PitchOdds]  # Of the voice, from each stage that follows it.


def mid_side(sound: Float[Array, "*batch 2 samples"]) -> Float[Array, "*batch 2 samples"]:
    """Of left and right. It is its own inverse, and keeps the power."""
    left, right = jnp.unstack(sound, axis=-2)
    return jnp.stack([left + right, left - right], -2) * 0.5**0.5


def spectra(sound: Float[Array, "*batch mid_side samples"]) -> Spectra:
    """`samples` is a result of `crop_samples`."""
    return stft(sound, FFT_SIZE, HOP, sound.shape[-1] // HOP)


def row_widths(rows: Rows) -> Float[np.ndarray, " rows"]:
    """In bins."""
    return np.concatenate([np.full(count, width, np.float32) for count, width in rows])


def row_bins(rows: Rows) -> Float[np.ndarray, " rows"]:
    """The centre of each."""
    return row_widths(rows).cumsum() - (row_widths(rows) + 1) / 2


def pool(values: Float[Array, "*batch bins"], rows: Rows) -> Float[Array, "*batch rows"]:
    """The sum over each row's bins."""
    runs = jnp.split(values, np.cumsum([count * width for count, width in rows]), -1)
    return jnp.concatenate(
        [run.reshape(*run.shape[:-1], *shape).sum(-1) for run, shape in zip(runs[:-1], rows, strict=True)], -1
    )


class _Image(Part):
    """Tokens of where each row lies between left and right."""

    width: int

    @nn.compact
    def __call__(self, image: Float[Array, "batch frames rows channels"]) -> Grid:
        low, high = to_tokens(image[:, :, :LOW_ROWS]), to_tokens(image[:, :, LOW_ROWS:ROWS], HIGH_SIZE)
        return jnp.concatenate(
            [self.linear("low", low, self.width, 0.2), self.linear("high", high, self.width, 0.2)]
        )


class _Band(Part):
    """A stage for the band. It hears the treble, and the input again, since the trunk keeps what the voice needs."""

    @nn.compact
    def __call__(
        self, rows: Grid, low: Grid, image: Float[Array, "batch frames rows 3"]
    ) -> tuple[Grid, Planes]:
        width, low = rows.shape[-1], jnp.concatenate([low, to_tokens(image[:, :, :LOW_ROWS, :2])], -1)
        high = to_tokens(image[:, :, LOW_ROWS:], HIGH_SIZE)
        heard = jnp.concatenate([self.embed("low", low, width), self.embed("high", high, width)])
        rows, _ = self.with_frames(heard + jnp.concatenate([rows, rows[-1:]]))
        rows = unit_rms(self.along_both(rows))
        low = to_planes(self.linear("low_masks", rows[:LOW_PLACES], 10 * LOW_CELLS, 0.1))
        high = to_planes(self.linear("high_masks", rows[LOW_PLACES:], 6 * HIGH_CELLS, 0.1), HIGH_SIZE)
        return rows, (jnp.concatenate([low[:6], high], -1), low[6:])


class _Depths(Part):
    """A last stage, with smaller tokens, for the bins under 500 Hz, where most of the band's error is."""

    @nn.compact
    def __call__(
        self, rows: Grid, mid: Complex[Array, "batch frames bins"], image: Float[Array, "batch frames rows 3"]
    ) -> Planes:
        _, time, batch, width = rows.shape
        power = abs2(mid[..., :_DEEP_BINS])
        root = (power / (power.mean((1, 2), keepdims=True) + 1e-18) + 1e-5) ** 0.25
        # What is sustained is left by an opening along time, and what repeats shows against the bin's mean.
        sustained = _running(jnp.maximum, _running(jnp.minimum, root))
        levels = [
            2 * root - 1.3,
            5 * (root - sustained) - 0.7,
            2 * root.mean(1, keepdims=True) - 1.3 + 0 * root,
        ]
        turns = phase_turns(mid, _DEEP_BINS, HOP) * root[..., None]
        cells = jnp.concatenate([jnp.stack(levels, -1), turns, image[:, :, :_DEEP_BINS, :2]], -1)
        halves = self.linear("halves", rows[: _DEEP_BINS // LOW_SIZE], 2 * width, 0.7).reshape(
            -1, time, batch, 2, width
        )
        grid = self.embed("cells", to_tokens(cells, _DEEP_SIZE), width)
        grid += jnp.moveaxis(halves, 3, 1).reshape(grid.shape)
        grid, _ = self.with_frames(self.along_both(grid))
        grid = RecurrentBlock(1.0, self.dtype, name="last_frequency")(self.along_time("last_time", grid))
        planes = to_planes(self.linear("masks", unit_rms(grid), 10 * FRAMES * _DEEP_SIZE, 0.05), _DEEP_SIZE)
        return planes[:6], planes[6:]


def _running(extreme: Callable[[Array, Array], Array], values: Float[Array, "batch frames bins"]) -> Array:
    """Over nine frames."""
    padded = jnp.pad(values, ((0, 0), (4, 4), (0, 0)), "edge")
    return functools.reduce(extreme, (padded[:, lag : lag + values.shape[1]] for lag in range(9)))


class StemsNet(VoiceTrunk):
    """The network of `vocals` on the mid, with the stereo image as a further input, and two stages for the band."""

    rows: ClassVar[Rows] = ((WHOLE_BINS, 1), (ROWS - WHOLE_BINS, 4), (HIGH_SIZE, 56))

    @nn.compact
    def __call__(self, mixture: Spectra) -> Predictions:
        features, image = tokens.features(mixture[:, 0, :, : len(tokens.HERTZ)]), self._image(mixture)
        rows, pitch_odds = self.follow_voice(
            features, _Image(self.dtype, self.width, name="image")(image[..., :2])
        )
        voice, voice_correction = self.voice_mask(rows)
        band, depths = (nn.remat(its) if self.remat else its for its in (_Band, _Depths))
        rows, planes = band(self.dtype, name="band")(rows, features.low, image)
        deep: Any = depths(self.dtype, name="depths")(rows, mixture[:, 0], image)
        logits, corrections = (
            its.at[..., :_DEEP_BINS].add(more) for its, more in zip(planes, deep, strict=True)
        )
        logits = 2 * jnp.stack([logits[:3], logits[:3] + logits[3:]])
        corrections = corrections.reshape(2, *voice_correction.shape)

        voice = nn.sigmoid(logits[:, 0] + jnp.pad(voice, ((0, 0), (0, 0), (0, HIGH_SIZE)), "edge"))
        drums, bass = jnp.unstack(jnp.exp(logits[:, 1:].clip(-30, 30)), axis=1)
        rest = (1 - voice) / (1 + drums + bass)
        shares = jnp.stack([voice, rest * drums, rest * bass], 1)
        real, imaginary = complex_mask(
            shares[0], jnp.concatenate([voice_correction[:, None], corrections], 1)
        )
        real, imaginary = jnp.stack([real, shares[1]], 2), jnp.stack([imaginary, jnp.zeros_like(real)], 2)
        parts = (jnp.stack([*its, whole - sum(its)], 1) for its, whole in ((real, 1), (imaginary, 0)))
        return Predictions(jax.lax.complex(*parts), pitch_odds)

    def _image(self, mixture: Spectra) -> Float[Array, "batch frames rows 3"]:
        """How wide each row is, how far it leans to the left, and its level."""
        mid, side = (pool(abs2(its), self.rows) for its in jnp.unstack(mixture, axis=1))
        lean = pool(
            mixture[:, 0].real * mixture[:, 1].real + mixture[:, 0].imag * mixture[:, 1].imag, self.rows
        )
        mean = (mid + side).sum(2, keepdims=True).mean(1, keepdims=True) + 1e-18
        side, lean, total = side / mean, lean / mean, (mid + side) / mean + 1e-9
        tilt = (0.5 + (row_bins(self.rows) / 58) ** 2) / row_widths(self.rows) * 192
        return jnp.stack(
            [3 * jnp.sqrt(side / total + 1e-12) - 1, 3 * lean / total, jnp.log(total * tilt) / 4 + 0.6], -1
        )
