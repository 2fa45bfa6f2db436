"""The paper's recogniser (its Figure 2): a convolutional front end and a transformer."""

import flax.linen as nn
import jax.numpy as jnp
from jax.typing import DTypeLike
from jaxtyping import Array, Float

from jaxslots.music.instruments import INSTRUMENTS
from jaxslots.nn.conv_block import conv_block
from jaxslots.nn.folding import Folded
from jaxslots.nn.norm import BatchNorm, Dropout
from jaxslots.nn.pooling import average_pool
from jaxslots.nn.transformer import TransformerLayer

_WIDTHS, _WIDTH, _HEADS, _POSITIONS = (64, 128, 256, 512, 1024, 2048), 256, 8, 513


class TransformerRecognizer(nn.Module):
    """Jointist's instrument recogniser: which of the 39 instrument classes play in a clip.

    `(mel, dropout)` gives logits of [batch, 39]. `mel` is `log_mel` of the mixture, [batch, time, 229], with at least
    64 frames. `dropout` is `Dropout(keys)` in training, with one key per example, and otherwise `Dropout(None)`.
    Collections: "params", and "batch_stats", which must be mutable in training. It uses no Flax RNG stream.

    Attributes:
        layers: The number of transformer layers. The paper has 4.
        narrowing: Divides every width: 1 is the paper's size, and 2, 4, 8 or 16 a smaller network.
        dtype: What the layers compute in. Parameters and results are float32.
        remat: Whether to recompute activations in the backward pass, which saves memory.
    """

    layers: int
    narrowing: int
    dtype: DTypeLike
    remat: bool

    @nn.compact
    def __call__(
        self, mel: Float[Array, "batch time bands"], dropout: Dropout
    ) -> Float[Array, "batch classes"]:
        """Logits."""
        image = Folded.of(BatchNorm(0.1, name="input_norm")(mel, dropout.train)[..., None])
        for number, features in enumerate(_WIDTHS):
            block = conv_block(self.remat)(
                features // self.narrowing, 0.1, 0.0, self.dtype, name=f"block{number}"
            )
            image = dropout(average_pool(block([image], None, dropout.train), 2, 2), 0.2)
        width, normal = _WIDTH // self.narrowing, nn.initializers.normal(1.0)
        tokens = nn.Dense(width, dtype=self.dtype, name="embed")(image.unfold().reshape(*image.shape[:2], -1))
        first = jnp.broadcast_to(self.param("class_token", normal, (width,)), (len(tokens), 1, width))
        tokens = jnp.concatenate([first, tokens], 1)
        tokens = dropout(
            tokens + self.param("positions", normal, (_POSITIONS, width))[: tokens.shape[1]], 0.1
        )
        for number in range(self.layers):
            tokens = TransformerLayer(_HEADS, 4 * width, 0.1, self.dtype, name=f"layer{number}")(
                tokens, dropout
            )
        logits = nn.Dense(len(INSTRUMENTS), dtype=self.dtype, name="output")(dropout(tokens[:, 0], 0.5))
        return logits.astype(jnp.float32)
