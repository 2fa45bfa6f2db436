"""Two perceptrons around the transformer of `timbre`: more of each note's sound going in, and more predicted from it.

Both start with outputs of zero, so they can be added to a network that was trained without them.
"""

import functools

import flax.linen as nn
import jax.numpy as jnp
import numpy as np
from jax.typing import DTypeLike
from jaxtyping import Array, Float, Int

from jaxslots.models.jointist.base import Plane
from jaxslots.music.names import PIANO_PITCHES, pitch_hertz
from jaxslots.music.rolls import KEYS
from jaxslots.nn import harmonic_features as front
from jaxslots.nn.products import Dense, exact

SPAN = 4  # Frames to a token.
HARMONICS = np.arange(1, 33)

_STEPS = (-3, -1, 1, 3, 5, 8)  # Frames from a span's start. They show a partial's attack and its decay.

Tokens = Float[Array, "batch spans tokens dim"]


@functools.cache
def _partial_bands(shift: float = 0) -> Int[np.ndarray, "keys harmonics"]:
    """The band of each harmonic of each key, or the band `shift` harmonics above that."""
    hertz = np.outer(pitch_hertz(np.array(PIANO_PITCHES)), HARMONICS + shift)
    return np.abs(hertz[..., None] - front.band_hertz()).argmin(-1)


def at_partials(
    planes: Float[Array, "batch spans bands planes"], key: Int[Array, "batch spans tokens"], shift: float = 0
) -> Float[Array, "batch spans tokens harmonics planes"]:
    """The planes' values at the harmonics of each token's key."""
    places = jnp.asarray(_partial_bands(shift))[key].reshape(*key.shape[:2], -1, 1)
    return jnp.take_along_axis(planes, places, 2).reshape(*key.shape, -1, planes.shape[-1])


@functools.cache
def _partial_weights() -> Float[np.ndarray, "keys bands"]:
    """Roughly how much a note adds to each band."""
    distance = np.abs(_partial_bands()[..., None] - np.arange(front.BANDS))
    return ((1 - distance / 2).clip(0) / HARMONICS[:, None]).max(1).astype(np.float32)


def partial_features(
    features: front.Features,
    activity: Float[Array, "batch spans keys"],
    key: Int[Array, "batch spans tokens"],
) -> Tokens:
    """For each partial in turn: how much other notes share its band, its level, how far it stands out, its attack,
    and its level over time. Partials above the highest band get zeros."""
    length, reach = features.bands.shape[1], max(map(abs, _STEPS))
    padded = jnp.pad(features.bands, ((0, 0), (reach, reach), (0, 0)), mode="edge")
    levels = [padded[:, reach + step : reach + step + length : SPAN] for step in _STEPS]
    level = features.bands.reshape(*activity.shape[:2], SPAN, -1).mean(2)
    attack = features.attacks.reshape(*activity.shape[:2], SPAN, -1).max(2)
    planes = [exact(activity, _partial_weights()), level, 2 * attack, *(3 * (its - level) for its in levels)]

    bands = _partial_bands()
    total, own_level, rest = jnp.split(at_partials(jnp.stack(planes, -1), key), [1, 2], -1)
    own = jnp.asarray(np.take_along_axis(_partial_weights(), bands, 1))[key]
    others = total - (own * jnp.take_along_axis(activity, key, 2)[..., None])[..., None]
    prominence = own_level - at_partials(level[..., None], key, 0.5)
    joined = [jnp.log(others.clip(0) + 0.02) / 2 + 1, 2 * (own_level - 2), 2 * prominence, rest]
    is_heard = jnp.asarray(bands < front.BANDS - 1)[key][..., None]
    return (jnp.concatenate(joined, -1) * is_heard).reshape(*key.shape, -1)


class NoteDetail(nn.Module):
    """`embed` adds to the transformer's inputs, and `correct` reads its outputs.

    Attributes:
        hidden: The width of the first perceptron.
        width: Of a token.
    """

    hidden: int
    width: int
    dtype: DTypeLike

    def setup(self) -> None:
        dense = functools.partial(Dense, dtype=self.dtype)
        self.norm, self.partials = nn.RMSNorm(use_scale=False), [dense(self.hidden), dense(self.hidden)]
        self.embedding = dense(self.width, kernel_init=nn.initializers.zeros)
        self.notes, self.logits = dense(self.width), dense(3 * SPAN, kernel_init=nn.initializers.zeros)

    def embed(
        self,
        tokens: Tokens,
        features: front.Features,
        activity: Float[Array, "batch spans keys"],
        key: Int[Array, "batch spans tokens"],
    ) -> Tokens:
        """The tokens of these keys, with what their partials say."""
        normed = self.norm(tokens)
        hidden = jnp.concatenate([normed, partial_features(features, activity, key)], -1)
        for layer in self.partials:
            hidden = nn.relu(layer(hidden))
        return tokens + self.embedding(hidden)

    def correct(self, tokens: Tokens, chosen: Float[Array, "batch spans tokens keys"]) -> list[Plane]:
        """To add to the logits of onsets, frames and unisons, at the keys that are `chosen`, one-hot, for a token."""
        logits = self.logits(nn.relu(self.notes(tokens))).astype(jnp.float32)
        planes = logits.swapaxes(2, 3) @ chosen
        return [its.reshape(len(chosen), -1, KEYS) for its in jnp.split(planes, 3, 2)]
