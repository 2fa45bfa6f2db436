"""The encoder and decoder of `musicslots:attention`. Neither knows anything of pitch, harmonics or timbre."""

import functools

import flax.linen as nn
import jax.numpy as jnp
import numpy as np
from jax.typing import DTypeLike
from jaxtyping import Array, Float

from jaxslots.models.musicslots.attention_parts import DEVIATION_DB, MEAN_DB, standardized
from jaxslots.models.musicslots.base import Chord
from jaxslots.music.bank import MEL

_STRIDE = 2  # Bands from one token to the next. A token also sees the bands of both its neighbours.
_START_DB = MEAN_DB - 12  # Of an untrained slot, so that seven of them add up to less than a usual chord.


class MixerEncoder(nn.Module):
    """A token for each pair of bands, through one block of an MLP-Mixer (Tolstikhin et al., 2021)."""

    features: int
    dtype: DTypeLike

    @nn.compact
    def __call__(self, chord: Chord) -> Float[Array, "batch tokens dim"]:
        dense = functools.partial(nn.Dense, dtype=self.dtype)
        norm = functools.partial(nn.LayerNorm, dtype=self.dtype)

        def mlp(tokens: Array, name: str) -> Array:
            hidden = nn.relu(dense(self.features, name=f"{name}_in")(norm(name=f"{name}_norm")(tokens)))
            return dense(self.features, name=f"{name}_out")(hidden)

        padded = jnp.pad(standardized(chord.db), ((0, 0), (_STRIDE, _STRIDE), (0, 0)))
        rows = padded.reshape(len(padded), -1, _STRIDE * MEL.frames)
        tokens = dense(self.features, name="embed")(
            jnp.concatenate([rows[:, :-2], rows[:, 1:-1], rows[:, 2:]], -1)
        )
        tokens += self.param("position", nn.initializers.normal(0.5), tokens.shape[1:])
        tokens += mlp(tokens, "first")
        across = dense(tokens.shape[1], kernel_init=nn.initializers.normal(0.02), name="across")
        tokens += across(norm(name="across_norm")(tokens).swapaxes(1, 2)).swapaxes(1, 2)
        return tokens + mlp(tokens, "second")


class EnvelopeImage(nn.Module):
    """A residual MLP from a vector to each band's weights for learned envelopes, which start as cosines."""

    hidden: int
    dtype: DTypeLike
    envelopes: int = 24

    @nn.compact
    def __call__(self, vectors: Float[Array, "*batch dim"]) -> Float[Array, "*batch freq time 1"]:
        dense = functools.partial(nn.Dense, dtype=self.dtype)
        hidden = nn.LayerNorm(dtype=self.dtype, name="norm")(vectors.reshape(-1, vectors.shape[-1]))
        hidden = nn.relu(dense(self.hidden, name="first")(hidden))
        hidden += nn.relu(dense(self.hidden, name="second")(hidden))
        # Not named "kernel", so that Adam trains it: Muon's step for so large a matrix costs more than its gradient.
        shape = (self.hidden, MEL.bands * self.envelopes)
        weights = hidden @ self.param("weights", nn.initializers.normal(0.01), shape).astype(self.dtype)
        envelopes = self.param("envelopes", lambda _: jnp.asarray(_cosines(self.envelopes)))
        image = (weights.reshape(-1, self.envelopes) @ (envelopes / 2).astype(self.dtype)).astype(jnp.float32)
        image = image.reshape(-1, MEL.bands, MEL.frames)
        image += dense(1, kernel_init=nn.initializers.zeros, name="gain")(hidden)[..., None]
        image += self.param("band_bias", nn.initializers.zeros, (MEL.bands, 1))
        image += self.param("frame_bias", nn.initializers.zeros, (MEL.frames,))
        return (_START_DB + DEVIATION_DB * image).reshape(*vectors.shape[:-1], MEL.bands, MEL.frames, 1)


def _cosines(count: int) -> Float[np.ndarray, "count time"]:
    """Quicker at the start, where a sound changes most."""
    times = ((np.arange(MEL.frames) + 0.5) / MEL.frames) ** 0.7
    return (np.cos(np.pi * np.arange(count)[:, None] * times) / 2).astype(np.float32)
