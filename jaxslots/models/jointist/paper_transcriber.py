"""The paper's transcriber (its Figure 3): onsets and frames, for one instrument at a time."""

import flax.linen as nn
import jax
import jax.numpy as jnp
from jax.typing import DTypeLike
from jaxtyping import Array, Float

from jaxslots.music.rolls import KEYS
from jaxslots.nn.conv_block import XAVIER, Condition, conv_block
from jaxslots.nn.folding import Folded
from jaxslots.nn.gru import BiGRU, fused_bigrus
from jaxslots.nn.norm import BatchNorm, Dropout
from jaxslots.nn.pooling import average_pool

Logits = Float[Array, "batch*slots time keys"]

_WIDTHS, _DENSE, _RECURRENT, _NORM_RATE = (48, 64, 96, 128), 768, 256, 0.01


def _between_ones(key: Array, shape: tuple[int, ...], dtype: DTypeLike = jnp.float32) -> Array:
    return jax.random.uniform(key, shape, dtype, -1, 1)


class _Branch(nn.Module):
    narrowing: int
    dtype: DTypeLike
    remat: bool
    blocks: int

    def setup(self) -> None:
        self.gru0, self.gru1 = (BiGRU(_RECURRENT // self.narrowing, self.dtype) for _ in range(2))
        self.output = nn.Dense(KEYS, dtype=self.dtype, kernel_init=XAVIER)

    @nn.compact
    def __call__(
        self, image: Folded, condition: Condition, dropout: Dropout
    ) -> Float[Array, "batch*slots time dim"]:
        """What goes into the GRUs."""
        for number, width in enumerate(_WIDTHS[: self.blocks]):
            block = conv_block(self.remat)(
                width // self.narrowing, _NORM_RATE, 0.0, self.dtype, _between_ones, name=f"block{number}"
            )
            image = dropout(average_pool(block([image], condition, dropout.train), 1, 2), 0.2)
        dense = nn.Dense(_DENSE // self.narrowing, False, self.dtype, kernel_init=XAVIER, name="dense")
        x = dense(image.unfold().reshape(*image.shape[:2], -1))
        return dropout(nn.relu(BatchNorm(_NORM_RATE, name="norm")(x, dropout.train)), 0.5)


class OnsetsAndFrames(nn.Module):
    """Jointist's transcriber: the piano rolls of the instruments that it is asked for.

    `(mel, condition, dropout)` gives onset logits and frame logits, each [batch * slots, time, 88]. `mel` is `log_mel`
    of the mixture, [batch, time, 229]. `condition` is [batch * slots, 40]: for each example in turn, `slots` one-hot
    instrument classes, of which the last means none. `dropout` is `Dropout(keys)` in training, with one key per
    example, and otherwise `Dropout(None)`.
    Collections: "params", and "batch_stats", which must be mutable in training. It uses no Flax RNG stream.

    Attributes:
        narrowing: Divides every width: 1 is the paper's size, and 2, 4, 8 or 16 a smaller network.
        dtype: What the layers compute in. Parameters and results are float32.
        remat: Whether to recompute activations in the backward pass, which saves memory.
        blocks: How many of the four convolutional blocks there are. Each halves the frequency resolution.
    """

    narrowing: int
    dtype: DTypeLike
    remat: bool
    blocks: int = len(_WIDTHS)

    @nn.compact
    def __call__(
        self, mel: Float[Array, "batch time bands"], condition: Condition, dropout: Dropout
    ) -> tuple[Logits, Logits]:
        """Onsets and frames."""
        image = Folded.of(BatchNorm(_NORM_RATE, name="input_norm")(mel, dropout.train)[..., None])
        options = (self.narrowing, self.dtype, self.remat, self.blocks)
        branches = [_Branch(*options, name=name) for name in ("onset", "frame")]
        hidden = [branch(image, condition, dropout) for branch in branches]
        hidden = fused_bigrus([branch.gru0 for branch in branches], hidden)
        hidden = fused_bigrus([branch.gru1 for branch in branches], hidden)
        onset, frame = (
            branch.output(dropout(x, 0.5)).astype(jnp.float32)
            for branch, x in zip(branches, hidden, strict=True)
        )
        both = nn.sigmoid(jnp.concatenate([frame, jax.lax.stop_gradient(onset)], -1))
        x = dropout(BiGRU(_RECURRENT // self.narrowing, self.dtype, name="gru")(both), 0.5)
        frame = nn.Dense(KEYS, dtype=self.dtype, kernel_init=XAVIER, name="output")(x)
        return onset, frame.astype(jnp.float32)
