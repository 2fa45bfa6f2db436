"""The music tagging transformer (Won et al., 2021), on a mel spectrogram, on 39 rolls, or on both."""

from collections.abc import Mapping

import flax.linen as nn
import jax.numpy as jnp
from jax.typing import DTypeLike
from jaxtyping import Array, Key

from jaxslots.dsp.spectrogram import MelSpectrogram
from jaxslots.models.analysis.paper_front import BANDS, NORM_RATE, ResidualFront
from jaxslots.nn.norm import BatchNorm, Dropout
from jaxslots.nn.transformer import TransformerLayer

RATE, HOP = 22_050, 512

_FFT_SIZE, _DROPOUT = 1024, 0.1


class TaggingTransformer(nn.Module):
    """The music tagging transformer: a clip of fixed length into its tags.

    `(inputs, keys)` gives `{"tagging": [batch, tags]}`, as logits. `inputs["sound"]` is [batch, samples] at 22,050 Hz,
    and `inputs["rolls"]` is [batch, samples / 512, 88, 39]. `modalities` names those that it reads. `keys`, one per
    example, turn on training and its dropout; else pass None.
    Collections: "params", and "batch_stats", which must be mutable in training. It uses no Flax RNG stream.
    """

    tags: int
    modalities: tuple[str, ...]
    widths: tuple[int, int]  # Of the front end and of the transformer.
    attention_heads: int
    layers: int
    dtype: DTypeLike
    remat: bool

    @nn.compact
    def __call__(self, inputs: Mapping[str, Array], keys: Key[Array, " batch"] | None) -> dict[str, Array]:
        channels, width = self.widths
        dropout = Dropout(keys)
        normal = nn.initializers.normal(1.0)
        columns = []
        for name in self.modalities:
            if name == "sound":
                mel = MelSpectrogram(RATE, _FFT_SIZE, HOP, BANDS, inputs[name].shape[1] // HOP, jnp.inf)
                image = mel(inputs[name]).swapaxes(1, 2)[..., None]
            else:
                image = (inputs[name] > 0).astype(self.dtype)
            image = BatchNorm(NORM_RATE, name=f"{name}_norm")(image, dropout.train)
            image = ResidualFront(channels, self.dtype, self.remat, name=f"{name}_front")(
                image, dropout.train
            )
            columns.append(image.reshape(*image.shape[:2], -1))
        tokens = nn.Dense(width, dtype=self.dtype, name="embed")(jnp.concatenate(columns, -1))
        first = jnp.broadcast_to(self.param("class_token", normal, (width,)), (len(tokens), 1, width))
        tokens = jnp.concatenate([first, tokens], 1)
        tokens = dropout(tokens + self.param("positions", normal, tokens.shape[1:]), _DROPOUT)
        for number in range(self.layers):
            layer = TransformerLayer(
                self.attention_heads, 4 * width, _DROPOUT, self.dtype, name=f"layer{number}"
            )
            tokens = layer(tokens, dropout)
        summary = nn.LayerNorm(1e-5, name="output_norm")(tokens[:, 0])
        return {"tagging": nn.Dense(self.tags, dtype=self.dtype, name="output")(summary).astype(jnp.float32)}
