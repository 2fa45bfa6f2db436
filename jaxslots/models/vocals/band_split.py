"""A band-split transformer for accelerators, after BS-RoFormer (Lu et al., 2023). Nothing in it loops over frames."""

from typing import ClassVar

import flax.linen as nn
import jax
import jax.numpy as jnp
import numpy as np
from jax.typing import DTypeLike
from jaxtyping import Array, Float

from jaxslots.models.vocals.stems_networks import BINS, Predictions, Rows, Spectra
from jaxslots.nn.norm import Dropout, unit_rms
from jaxslots.nn.products import Linear, contract
from jaxslots.nn.transformer import TransformerLayer

Tokens = Float[Array, "batch bands frames dim"]

# Runs of bands, each of so many bins. There are 64, and a run is one batched matmul.
_BANDS: Rows = ((24, 4), (12, 8), (8, 16), (8, 32), (8, 64), (4, 80))
_HEAD_SIZE = 128  # A TPU's matrix unit is as wide.


class _Stage(nn.Module):
    """Attention along time in each band, and then across the bands of each frame."""

    dtype: DTypeLike

    @nn.compact
    def __call__(self, tokens: Tokens) -> Tokens:
        width = tokens.shape[-1]
        for name in ("time", "bands"):
            layer = TransformerLayer(
                max(width // _HEAD_SIZE, 1), 4 * width, 0.0, self.dtype, rotary=True, name=name
            )
            tokens = (
                layer(tokens.reshape(-1, *tokens.shape[2:]), Dropout(None))
                .reshape(tokens.shape)
                .swapaxes(1, 2)
            )
        return tokens


class BandSplitTransformer(nn.Module):
    """From a mixture's spectra to a complex mask of each bin, with `stages` pairs of layers of `width` channels."""

    dtype: DTypeLike
    width: int = 512
    stages: int = 6
    remat: bool = False

    rows: ClassVar[Rows] = ((BINS - 1, 1),)

    @nn.compact
    def __call__(self, mixture: Spectra) -> Predictions:
        batch, _, frames, _ = mixture.shape
        planes = jnp.concatenate([mixture.real, mixture.imag], 1)
        planes *= jax.lax.rsqrt(jnp.mean(planes**2, (1, 2, 3), keepdims=True) + 1e-20)
        runs, embedded = jnp.split(planes, np.cumsum([count * bins for count, bins in _BANDS]), -1), []
        for number, (count, bins) in enumerate(_BANDS):
            run = runs[number].reshape(batch, 4, frames, count, bins).transpose(0, 3, 2, 1, 4)
            run = run.reshape(batch, count, frames, -1)
            power = jnp.mean(run**2, -1, keepdims=True) + 1e-8
            inputs = jnp.concatenate([run * jax.lax.rsqrt(power), jnp.log(power) / 4], -1)
            embedded.append(self._each_band(f"embed{number}", inputs, self.width, 1.0))
        tokens = jnp.concatenate(embedded, 1)
        for number in range(self.stages):
            tokens = (nn.remat(_Stage) if self.remat else _Stage)(self.dtype, name=f"stage{number}")(tokens)

        hidden = nn.gelu(Linear(2 * self.width, 1.0, self.dtype, name="expand")(unit_rms(tokens)))
        runs, masks = jnp.split(hidden, np.cumsum([count for count, _ in _BANDS]), 1), []
        for number, (count, bins) in enumerate(_BANDS):
            run = nn.glu(self._each_band(f"masks{number}", runs[number], 24 * bins, 0.1))
            run = run.reshape(batch, count, frames, 2, 3, 2, bins).transpose(3, 0, 4, 5, 2, 1, 6)
            masks.append(run.reshape(*run.shape[:5], -1))
        real, imaginary = jnp.concatenate(masks, -1)
        three = jax.lax.complex(real + 0.25, imaginary)
        return Predictions(jnp.concatenate([three, 1 - three.sum(1, keepdims=True)], 1), [])

    def _each_band(self, name: str, tokens: Tokens, features: int, scale: float) -> Tokens:
        """A dense layer with weights of its own for each band."""
        _, bands, _, dim = tokens.shape
        kernel = self.param(name, nn.initializers.normal(scale / dim**0.5), (bands, dim, features))
        bias = self.param(f"{name}_bias", nn.initializers.zeros, (bands, 1, features))
        return contract("bnti,nio->bnto", tokens, kernel, self.dtype) + bias
