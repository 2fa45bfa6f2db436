"""Many small random draws from one key."""

import math
from collections.abc import Sequence

import jax
import jax.numpy as jnp
from jax.typing import ArrayLike
from jaxtyping import Array, Bool, Float, Key, UInt32

_WORDS = 128


class Dice:
    """Hands out a key's random bits in turn. A call of `jax.random` for each knob would take minutes to compile."""

    def __init__(self, key: Key[Array, ""]) -> None:
        self._key, self._words, self._used = key, jax.random.bits(key, (_WORDS,), jnp.uint32), 0

    def key(self) -> Key[Array, ""]:
        """A new key, for an effect."""
        return jax.random.wrap_key_data(self._bits(2), impl="threefry2x32")

    def uniform(self, low: ArrayLike = 0.0, high: ArrayLike = 1.0, *shape: int) -> Float[Array, "*shape"]:
        """Strictly between the two."""
        unit = ((self._bits(math.prod(shape)) >> 9).astype(jnp.float32) + 0.5) * 2.0**-23
        return unit.reshape(shape) * jnp.subtract(high, low) + low

    def log_uniform(self, low: ArrayLike, high: ArrayLike, *shape: int) -> Float[Array, "*shape"]:
        """Evenly on a logarithmic scale."""
        return jnp.exp(self.uniform(jnp.log(low), jnp.log(high), *shape))

    def normal(self, mean: ArrayLike = 0.0, spread: ArrayLike = 1.0, *shape: int) -> Float[Array, "*shape"]:
        return jax.lax.erf_inv(self.uniform(-1, 1, *shape)) * (spread * math.sqrt(2)) + mean

    def chance(self, odds: ArrayLike, *shape: int) -> Bool[Array, "*shape"]:
        return self.uniform(0, 1, *shape) < odds

    def choice(self, rows: ArrayLike | Sequence[float]) -> Array:
        """One of an array's rows."""
        rows = jnp.asarray(rows)
        return rows[self._bits(1)[0] % len(rows)]

    def _bits(self, count: int) -> UInt32[Array, " count"]:
        """Only a count is kept, so that a draw may be made inside a `jax.lax.cond`."""
        start, self._used = self._used, self._used + count
        if self._used > _WORDS:
            return jax.random.bits(jax.random.fold_in(self._key, start), (count,), jnp.uint32)
        return self._words[start : self._used]
