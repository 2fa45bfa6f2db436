"""The paper's baselines, which hold a whole chord in one vector (its Tables 8 to 10)."""

from typing import NamedTuple

import flax.linen as nn
import jax
import jax.numpy as jnp
from jax.typing import DTypeLike
from jaxtyping import Array, Float, Key

from jaxslots.models.musicslots.attention_parts import DOUBLINGS, SEED_GRID
from jaxslots.models.musicslots.base import Chord
from jaxslots.nn.broadcast import Upsampler


class UpsampledImage(nn.Module):
    """A linear map to a small grid, then the slot decoder's convolutions."""

    features: int
    remat: bool
    dtype: DTypeLike

    @nn.compact
    def __call__(self, latent: Float[Array, "batch dim"]) -> Float[Array, "batch freq time 1"]:
        grid = nn.DenseGeneral((*SEED_GRID, self.features), dtype=self.dtype, name="grid")(latent)
        upsampler = nn.remat(Upsampler) if self.remat else Upsampler
        return upsampler(1, DOUBLINGS, self.dtype, name="upsampler")(grid)


class Encoding(NamedTuple):
    """What the autoencoder gives for a batch of chords."""

    mean: Float[Array, "batch dim"]
    divergence: Float[Array, " batch"]  # From the standard normal; zero if not variational.
    reconstruction: Float[Array, "batch freq time"]


class AutoEncoder(nn.Module):
    """A chord to one vector of `latent` numbers and back. If `variational`, that vector is sampled with `keys`."""

    trunk: nn.Module
    decoder: nn.Module
    latent: int
    variational: bool
    dtype: DTypeLike

    @nn.compact
    def __call__(self, chord: Chord, keys: Key[Array, " batch"]) -> Encoding:
        flat = self.trunk(chord.db).reshape(len(keys), -1)
        latent = mean = nn.Dense(self.latent, dtype=self.dtype, name="mean")(flat).astype(jnp.float32)
        divergence = jnp.zeros(len(keys))
        if self.variational:
            # Zeros, because raw decibels would otherwise start the variance off near overflow.
            dense = nn.Dense(
                self.latent, dtype=self.dtype, kernel_init=nn.initializers.zeros, name="log_variance"
            )
            log_variance = dense(flat).astype(jnp.float32)
            noise = jax.vmap(lambda key: jax.random.normal(key, (self.latent,)))(keys)
            latent += jnp.exp(log_variance / 2) * noise
            divergence = (mean**2 + jnp.exp(log_variance) - log_variance - 1).sum(1) / 2
        return Encoding(mean, divergence, self.decoder(latent)[..., 0].astype(jnp.float32))


class Classification(NamedTuple):
    """What the supervised CNN gives for a batch of chords."""

    note_logits: Float[Array, "batch instruments*pitches"]


class Classifier(nn.Module):
    """A logit for each pitch of each instrument."""

    trunk: nn.Module
    hidden: int
    outputs: int
    dtype: DTypeLike

    @nn.compact
    def __call__(self, chord: Chord, keys: Key[Array, " batch"]) -> Classification:
        flat = self.trunk(chord.db).reshape(len(keys), -1)
        hidden = nn.relu(nn.Dense(self.hidden, dtype=self.dtype, name="hidden")(flat))
        return Classification(
            nn.Dense(self.outputs, dtype=self.dtype, name="output")(hidden).astype(jnp.float32)
        )
