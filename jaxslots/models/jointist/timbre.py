"""A transformer over the few keys that sound, which tells their instruments apart.

That takes a wider network than finding notes does, and nine in ten cells of the grid are silent. So only the most
active keys of every eighth of a second become tokens.
"""

import flax.linen as nn
import jax
import jax.numpy as jnp
import numpy as np
from jax.typing import DTypeLike
from jaxtyping import Array, Float

from jaxslots.models.jointist.base import Plane
from jaxslots.models.jointist.note_detail import SPAN, NoteDetail, at_partials
from jaxslots.music.rolls import KEYS
from jaxslots.nn import harmonic_features as front
from jaxslots.nn.grid import Grid
from jaxslots.nn.harmonic_trunk import Frames
from jaxslots.nn.norm import Dropout
from jaxslots.nn.products import Dense
from jaxslots.nn.transformer import TransformerLayer

_TOKENS = 10  # In each span.
# How fast each head's attention falls with a span and with a semitone: it follows one note, one line, one
# chord, or the whole clip.
_SLOPES = np.array([(0.15, 3.0), (0.15, 0.15), (1.5, 0.02), (0.0, 0.03)], np.float32)


class TimbreNet(nn.Module):
    """From the encoder's outputs and each key's activity to `features` corrections of the keys' logits."""

    features: int
    width: int
    layers: int
    dtype: DTypeLike

    @nn.compact
    def __call__(
        self,
        grid: Grid,
        frames: Frames,
        features: front.Features,
        activity: Float[Array, "batch time keys"],
        detail: NoteDetail | None,
    ) -> tuple[Float[Array, "batch features time keys"], list[Plane] | None]:
        """Zero at the keys that were passed over. With `detail`, the notes' own logits are corrected too."""
        batch, length, _ = activity.shape
        spans = length // SPAN
        activity = jax.lax.stop_gradient(activity).reshape(batch, spans, SPAN, KEYS).mean(2)
        strength, key = jax.lax.top_k(activity, _TOKENS)
        chosen = jax.nn.one_hot(key, KEYS)

        def at_tokens(planes: Grid) -> Array:
            planes = planes.reshape(len(planes), spans, -1, batch, KEYS).transpose(3, 1, 2, 0, 4)
            return chosen @ planes.reshape(batch, spans, -1, KEYS).swapaxes(2, 3)

        bands = features.bands.reshape(batch, spans, SPAN, -1)[:, :, ::2].swapaxes(2, 3)
        profile = at_partials(bands, key).reshape(batch, spans, _TOKENS, -1) - 2
        inputs = jnp.concatenate([at_tokens(grid), at_tokens(features.keys[:, 1::SPAN]), 2 * profile], -1)

        waves = np.arange(KEYS)[:, None] * np.arange(1, 9) * np.pi / KEYS
        places = np.concatenate([np.sin(waves), np.cos(waves)], 1).astype(np.float32)
        tokens = Dense(self.width, dtype=self.dtype, name="sound")(nn.RMSNorm(use_scale=False)(inputs))
        tokens += Dense(self.width, False, self.dtype, name="place")(chosen @ places) / 2
        tokens += Dense(self.width, False, self.dtype, name="frame")(frames[:, 1::SPAN, None]) / 2
        if detail is not None:
            tokens = detail.embed(tokens, features, activity, key)

        when, pitch = np.repeat(np.arange(spans), _TOKENS), key.reshape(batch, 1, -1)
        spans_apart = np.abs(when - when[:, None])
        bias = jnp.log(strength.reshape(batch, 1, 1, -1) + 1e-3) - _SLOPES[:, 0, None, None] * spans_apart
        bias = (bias - _SLOPES[:, 1, None, None] * jnp.abs(pitch[..., None] - pitch[..., None, :])).clip(-30)
        tokens = tokens.reshape(batch, -1, self.width)
        for number in range(self.layers):
            layer = TransformerLayer(len(_SLOPES), 2 * self.width, 0.0, self.dtype, name=f"layer{number}")
            tokens = layer(tokens, Dropout(None), bias)
        output = Dense(self.features, dtype=self.dtype, kernel_init=nn.initializers.zeros, name="output")
        tokens = nn.RMSNorm(use_scale=False)(tokens).reshape(batch, spans, _TOKENS, -1)
        outputs = output(tokens).astype(jnp.float32).swapaxes(2, 3) @ chosen
        corrections = None if detail is None else detail.correct(tokens, chosen)
        return jnp.repeat(outputs.swapaxes(1, 2), SPAN, 2), corrections
