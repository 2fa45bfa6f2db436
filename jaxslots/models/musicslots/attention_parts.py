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


class ConvTrunk(nn.Module):
    """The paper's four 5x5 convolutions, on raw decibels."""

    features: int
    strides: tuple[int, int]
    dtype: DTypeLike

    @nn.compact
    def __call__(self, db: Float[Array, "batch freq time"]) -> Float[Array, "batch rows columns dim"]:
        grid = db[..., None]
        for i in range(4):
            grid = nn.relu(Conv(self.features, (5, 5), self.strides, self.dtype, name=f"conv_{i}")(grid))
        return grid


class BandTrunk(nn.Module):
    """Takes a band's frames as its channels, and convolves along frequency only."""

    features: int
    dtype: DTypeLike

    @nn.compact
    def __call__(self, db: Float[Array, "batch freq time"]) -> Float[Array, "batch rows 1 dim"]:
        grid = ((db - MEAN_DB) / DEVIATION_DB)[:, :, None]
        for i in range(2):
            grid = nn.relu(Conv(self.features, (3, 1), (1 + i, 1), self.dtype, name=f"conv_{i}")(grid))
        return grid


class GridEncoder(nn.Module):
    """One token for each cell of a trunk's grid (the paper's Table 6)."""

    trunk: nn.Module
    dtype: DTypeLike

    @nn.compact
    def __call__(self, chord: Chord) -> Float[Array, "batch tokens dim"]:
        grid = SoftPosition(self.dtype, name="position")(self.trunk(chord.db))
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
        image = image.reshape(*weights.shape[:-1], MEL.frames, self.channels).astype(jnp.float32)
        return image.at[..., 0].set(MEAN_DB + DEVIATION_DB * image[..., 0])


class VectorDecoder(nn.Module):
    """Decodes each slot from its vector alone."""

    image: nn.Module

    def __call__(self, slots: Slots, progress: Progress) -> Float[Array, "batch slots freq time channels"]:
        return self.image(slots.vectors)
