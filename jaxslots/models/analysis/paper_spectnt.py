"""SpecTNT (Lu et al., 2021), for beats, chords or keys: transformers along frequency inside one along time."""

from collections.abc import Mapping
from typing import Any

import flax.linen as nn
import jax.numpy as jnp
from jax.typing import DTypeLike
from jaxtyping import Array, Key

from jaxslots.models.analysis.paper_front import BANDS, NORM_RATE, HarmonicSpectrogram, ResidualFront
from jaxslots.music.harmony import TRIADS
from jaxslots.nn.norm import BatchNorm, Dropout
from jaxslots.nn.transformer import TransformerLayer

_DROPOUT = 0.15


class SpecTNT(nn.Module):
    """SpecTNT (Lu et al., 2021): beats, chords or keys for every 64 ms of a clip of fixed length.

    `(inputs, keys)` gives logits by head. `inputs["sound"]` is [batch, samples] at 16 kHz, of a multiple of 1024,
    and `inputs["rolls"]` is [batch, samples / 256, 88, 2], with pitched notes and drums. "chord" and "key" are
    [batch, samples / 1024, 25]: 12 major, 12 minor, and none. "downbeat" is [batch, samples / 1024, 2]: that a frame
    has a beat, and that this is a downbeat. `keys`, one per example, turn on training and its dropout; else pass None.
    Collections: "params", and "batch_stats", which must be mutable in training. It uses no Flax RNG stream.

    Attributes:
        heads: Any of "downbeat", "chord" and "key".
        modalities: The inputs that it reads: "sound", "rolls" or both.
        attention_heads: Of the spectral and of the temporal layers. They must divide `widths`.
        blocks: The number of pairs of a spectral and a temporal layer.
        dtype: What the layers compute in. Parameters and results are float32.
        remat: Whether to recompute the residual blocks' activations in the backward pass.
    """

    heads: tuple[str, ...]
    modalities: tuple[str, ...]
    widths: tuple[int, int]  # Spectral and temporal: the paper's k and d.
    attention_heads: tuple[int, int]
    blocks: int
    dtype: DTypeLike
    remat: bool

    @nn.compact
    def __call__(self, inputs: Mapping[str, Array], keys: Key[Array, " batch"] | None) -> dict[str, Array]:
        k, d = self.widths
        dropout = Dropout(keys)
        normal = nn.initializers.normal(0.02)

        def dense(name: str, x: Array, width: int, **options: Any) -> Array:
            return nn.Dense(width, dtype=self.dtype, name=name, **options)(x)

        planes = (
            [HarmonicSpectrogram(name="harmonics")(inputs["sound"])] if "sound" in self.modalities else []
        )
        if "rolls" in self.modalities:
            rolls = (inputs["rolls"] > 0).astype(self.dtype).swapaxes(2, 3)
            planes.append(dense("roll_projection", rolls, BANDS).swapaxes(2, 3).astype(jnp.float32))
        image = BatchNorm(NORM_RATE, name="input_norm")(jnp.concatenate(planes, -1), dropout.train)
        image = ResidualFront(k, self.dtype, self.remat, name="front")(image, dropout.train)

        batch, frames, bands, _ = image.shape
        # The padding is the frequency class token.
        spectral = jnp.pad(image.reshape(-1, bands, k), ((0, 0), (1, 0), (0, 0)))
        spectral += self.param("frequency_positions", normal, (bands + 1, k))
        temporal = jnp.broadcast_to(
            self.param("temporal_embeddings", normal, (frames, d)), (batch, frames, d)
        )
        for i in range(self.blocks):
            class_token = dense(f"to_spectral{i}", temporal, k).reshape(-1, 1, k)
            spectral += jnp.pad(class_token, ((0, 0), (0, bands), (0, 0)))
            layer = TransformerLayer(self.attention_heads[0], k, _DROPOUT, self.dtype, name=f"spectral{i}")
            spectral = layer(spectral, dropout)
            temporal += dense(f"to_temporal{i}", spectral[:, 0], d).reshape(temporal.shape)
            layer = TransformerLayer(self.attention_heads[1], d, _DROPOUT, self.dtype, name=f"temporal{i}")
            temporal = layer(temporal, dropout)

        sizes = {head: 3 if head == "downbeat" else len(TRIADS) for head in self.heads}
        # No norm follows the blocks, so heads that did not start at zero would start with logits in the tens.
        logits = {
            head: dense(head, temporal, size, kernel_init=nn.initializers.zeros).astype(jnp.float32)
            for head, size in sizes.items()
        }
        if "downbeat" in logits:  # The same softmax, as the odds of a beat and those of its being a downbeat.
            none, beat, downbeat = jnp.unstack(logits["downbeat"], axis=-1)
            logits["downbeat"] = jnp.stack([jnp.logaddexp(beat, downbeat) - none, downbeat - beat], -1)
        return logits
