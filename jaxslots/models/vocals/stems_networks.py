"""From a stereo spectrogram to masks of four stems. The mid and the side each get masks of their own.

The STFT has the bins and frames of `vocals`, and goes on to 22 kHz, so that a run can start from its weights.
"""

from typing import ClassVar, NamedTuple

import flax.linen as nn
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Complex, Float

from jaxslots.dsp.spectrogram import stft
from jaxslots.models.vocals import tokens
from jaxslots.models.vocals.networks import Part, PitchOdds, VoiceTrunk, complex_mask
from jaxslots.models.vocals.tokens import (
    HIGH_CELLS,
    HIGH_SIZE,
    LOW_CELLS,
    LOW_PLACES,
    LOW_ROWS,
    ROWS,
    WHOLE_BINS,
)
from jaxslots.nn.norm import unit_rms
from jaxslots.nn.patches import Grid, to_planes, to_tokens

FFT_SIZE, HOP, BINS = 2816, 704, 1409
NAMES = ("voice", "drums", "bass", "other")

Spectra = Complex[Array, "*batch mid_side frames bins"]
Rows = tuple[tuple[int, int], ...]  # Runs of so many rows, each of so many bins. The last bin is in none.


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
    """A last stage. It hears the treble, and the input again, since the trunk keeps only what the voice needs."""

    @nn.compact
    def __call__(
        self, rows: Grid, low: Grid, image: Float[Array, "batch frames rows channels"]
    ) -> tuple[Float[Array, "mid_side 3 batch frames rows"], Float[Array, "2 2 batch frames low"]]:
        """Logits of the voice, drums and bass against the rest, and complex corrections for the last two's mid."""
        width, low = rows.shape[-1], jnp.concatenate([low, to_tokens(image[:, :, :LOW_ROWS, :2])], -1)
        high = to_tokens(image[:, :, LOW_ROWS:], HIGH_SIZE)
        heard = jnp.concatenate([self.embed("low", low, width), self.embed("high", high, width)])
        rows, _ = self.with_frames(heard + jnp.concatenate([rows, rows[-1:]]))
        rows = unit_rms(self.along_both(rows))
        low = to_planes(self.linear("low_masks", rows[:LOW_PLACES], 10 * LOW_CELLS, 0.1))
        high = to_planes(self.linear("high_masks", rows[LOW_PLACES:], 6 * HIGH_CELLS, 0.1), HIGH_SIZE)
        mid, side = jnp.split(2 * jnp.concatenate([low[:6], high], -1), 2)
        return jnp.stack([mid, mid + side]), low[6:].reshape(2, 2, *low.shape[1:])


class StemsNet(VoiceTrunk):
    """The network of `vocals` on the mid, with the stereo image as a further input, and a stage for the band."""

    rows: ClassVar[Rows] = ((WHOLE_BINS, 1), (ROWS - WHOLE_BINS, 4), (HIGH_SIZE, 56))

    @nn.compact
    def __call__(self, mixture: Spectra) -> Predictions:
        features, image = tokens.features(mixture[:, 0, :, : len(tokens.HERTZ)]), self._image(mixture)
        rows, pitch_odds = self.follow_voice(
            features, _Image(self.dtype, self.width, name="image")(image[..., :2])
        )
        voice, voice_correction = self.voice_mask(rows)
        logits, corrections = (nn.remat(_Band) if self.remat else _Band)(self.dtype, name="band")(
            rows, features.low, image
        )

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
        mid, side = (pool(its.real**2 + its.imag**2, self.rows) for its in jnp.unstack(mixture, axis=1))
        lean = pool(
            mixture[:, 0].real * mixture[:, 1].real + mixture[:, 0].imag * mixture[:, 1].imag, self.rows
        )
        mean = (mid + side).sum(2, keepdims=True).mean(1, keepdims=True) + 1e-18
        total = mid + side + 1e-9 * mean
        tilt = (0.5 + (row_bins(self.rows) / 58) ** 2) / row_widths(self.rows) * 192
        return jnp.stack(
            [3 * jnp.sqrt(side / total) - 1, 3 * lean / total, jnp.log(total / mean * tilt) / 4 + 0.6], -1
        )
