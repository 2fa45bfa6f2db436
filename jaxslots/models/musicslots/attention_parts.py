"""The paper's encoder, binding and decoder, with a cheap encoder and decoder that can stand in."""

import flax.linen as nn
import jax.numpy as jnp
from jax.typing import DTypeLike
from jaxtyping import Array, Float, Key

from jaxslots.models.musicslots.base import Chord, Progress, Slots
from jaxslots.music.bank import MEL
from jaxslots.nn import Conv, GaussianSlots, SlotAttention, SoftPosition

DOUBLINGS = 4
SEED_GRID = (MEL.bands >> DOUBLINGS, MEL.frames >> DOUBLINGS)

MEAN_DB, DEVIATION_DB = -32.0, 20.0  # Of the paper's chords.


def standardized(db: Float[Array, "*shape"]) -> Float[Array, "*shape"]:
    """Decibels, moved and scaled so that the paper's chords have a mean of 0 and a deviation of 1."""
    return (db - MEAN_DB) / DEVIATION_DB


def _in_decibels(image: Float[Array, "*batch channels"]) -> Float[Array, "*batch channels"]:
    """Undoes `standardized` in the first channel. A second has a mask's logits."""
    image = image.astype(jnp.float32)
    return image.at[..., 0].set(MEAN_DB + DEVIATION_DB * image[..., 0])


class ConvTrunk(nn.Module):
    """The paper's 5x5 convolutions, one for each width. The paper gives them raw decibels."""

    widths: tuple[int, ...]
    strides: tuple[int, int]
    dtype: DTypeLike
    standardize: bool = False

    @nn.compact
    def __call__(self, db: Float[Array, "batch freq time"]) -> Float[Array, "batch rows columns dim"]:
        grid = (standardized(db) if self.standardize else db)[..., None]
        for i, width in enumerate(self.widths):
            grid = nn.relu(Conv(width, (5, 5), self.strides, self.dtype, name=f"conv_{i}")(grid))
        return grid


class BandTrunk(nn.Module):
    """Takes a band's frames as its channels, and convolves along frequency only."""

    features: int
    dtype: DTypeLike

    @nn.compact
    def __call__(self, db: Float[Array, "batch freq time"]) -> Float[Array, "batch rows 1 dim"]:
        grid = standardized(db)[:, :, None]
        for i in range(2):
            grid = nn.relu(Conv(self.features, (3, 1), (1 + i, 1), self.dtype, name=f"conv_{i}")(grid))
        return grid


class GridEncoder(nn.Module):
    """One token for each cell of a trunk's grid (the paper's Table 6)."""

    trunk: nn.Module
    dtype: DTypeLike
    position_per_cell: bool = False

    @nn.compact
    def __call__(self, chord: Chord) -> Float[Array, "batch tokens dim"]:
        grid = SoftPosition(self.dtype, self.position_per_cell, name="position")(self.trunk(chord.db))
        dim = grid.shape[-1]
        tokens = grid.reshape(len(grid), -1, dim).astype(jnp.float32)
        # As in the authors' code, the norm spans positions and channels together, and learns nothing.
        tokens = nn.standardize(tokens, axis=(1, 2), epsilon=1e-5)
        tokens = nn.relu(nn.Dense(dim, dtype=self.dtype, name="mlp_in")(tokens))
        return nn.Dense(dim, dtype=self.dtype, name="mlp_out")(tokens)


class AttentionBinding(nn.Module):
    """Draws slots from a Gaussian, and binds them to the tokens by slot attention."""

    initial: GaussianSlots
    attention: SlotAttention

    def __call__(
        self,
        tokens: Float[Array, "batch tokens dim"],
        decoder: nn.Module,
        keys: Key[Array, " batch"],
        progress: Progress,
    ) -> Slots:
        slots, attention = self.attention(self.initial(keys), tokens)
        return Slots(slots, attention=attention)


class DenseImage(nn.Module):
    """An MLP from a vector to each band's weights for a few learned envelopes."""

    channels: int
    hidden: int
    dtype: DTypeLike
    envelopes: int = 12

    @nn.compact
    def __call__(self, vectors: Float[Array, "*batch dim"]) -> Float[Array, "*batch freq time channels"]:
        hidden = nn.relu(nn.Dense(self.hidden, dtype=self.dtype, name="hidden")(vectors))
        weights = nn.Dense(MEL.bands * self.envelopes, dtype=self.dtype, name="weights")(hidden)
        weights = weights.reshape(*vectors.shape[:-1], MEL.bands, self.envelopes)
        image = nn.Dense(MEL.frames * self.channels, dtype=self.dtype, name="envelopes")(weights)
        return _in_decibels(image.reshape(*weights.shape[:-1], MEL.frames, self.channels))


class VectorDecoder(nn.Module):
    """Decodes each slot from its vector alone. With `standardize`, `image` draws standardized decibels."""

    image: nn.Module
    standardize: bool = False

    def __call__(self, slots: Slots, progress: Progress) -> Float[Array, "batch slots freq time channels"]:
        image = self.image(slots.vectors)
        return _in_decibels(image) if self.standardize else image
