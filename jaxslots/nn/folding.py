"""Images with neighbouring columns folded into their channels.

A TPU keeps channels in 128 lanes and multiplies 128 by 128 of them at once, so an image of 32 channels takes four
times its memory and sixteen times its arithmetic. Four columns side by side fill the lanes. Folding is a reshape, but
on a TPU a reshape is a copy, so layers pass each other a `Folded` and only the last unfolds it.
"""

from collections.abc import Callable
from typing import TypeVar

import flax.struct
import jax.numpy as jnp
import numpy as np
from jax.typing import DTypeLike
from jaxtyping import Array, Float, Shaped

_LANES, _MOST_COLUMNS, _FEWEST_FEATURES = 128, 16, 8


@flax.struct.dataclass
class Folded:
    """An image of [batch, height, width, channels], with `fold` columns in each column of `values`.

    Where `fold` does not divide `width`, the columns that fill up the last one hold anything. With a `fold` of 1,
    as on every device but a TPU, `values` is the image itself.
    """

    values: Float[Array, "batch height width/fold fold*channels"]
    fold: int = flax.struct.field(pytree_node=False)
    width: int = flax.struct.field(pytree_node=False)

    @classmethod
    def of(cls, image: "Float[Array, 'batch height width channels'] | Folded") -> "Folded":
        return image if isinstance(image, Folded) else cls(image, 1, image.shape[2])

    @property
    def channels(self) -> int:
        return self.values.shape[-1] // self.fold

    @property
    def shape(self) -> tuple[int, int, int, int]:
        return *self.values.shape[:2], self.width, self.channels  # type: ignore[return-value]

    def unfold(self) -> Float[Array, "batch height width channels"]:
        return self.values.reshape(*self.values.shape[:2], -1, self.channels)[:, :, : self.width]

    def refold(self, fold: int) -> "Folded":
        if fold == self.fold:
            return self
        image = jnp.pad(self.unfold(), ((0, 0), (0, 0), (0, -self.width % fold), (0, 0)))
        return Folded(image.reshape(*image.shape[:2], -1, fold * self.channels), fold, self.width)

    def map(self, function: Callable[[Array], Array]) -> "Folded":
        """For a function that treats all columns and channels alike, and each by itself."""
        return Folded(function(self.values), self.fold, self.width)

    def astype(self, dtype: DTypeLike) -> "Folded":
        return self.map(lambda values: values.astype(dtype))

    def shift(self, amounts: Float[Array, "*batch channels"]) -> "Folded":
        """Adds the same to every pixel of an example."""
        tiled = self.tile(amounts.astype(self.values.dtype))[..., None, None, :]
        return self.map(lambda values: values + tiled)

    def tile(self, by_channel: Shaped[Array, "*rest channels"]) -> Shaped[Array, "*rest fold*channels"]:
        return jnp.tile(by_channel, self.fold)

    def zero_filling(self, values: Float[Array, "*rest width/fold fold*channels"]) -> Array:
        """`values`, laid out as this image's, with zeros in the columns past its width."""
        if not self.width % self.fold:
            return values
        places = np.arange(np.prod(values.shape[-2:])).reshape(values.shape[-2:])
        return jnp.where(places < self.width * self.channels, values, 0)

    def __add__(self, other: "Folded") -> "Folded":
        return other.map(lambda values: self.refold(other.fold).values + values)


AnyImage = TypeVar("AnyImage", Array, Folded)


def fullest_fold(channels: int) -> int:
    """As many columns as fit a TPU's lanes, in powers of two."""
    columns = max(_LANES // channels, 1)
    return min(2 ** (columns.bit_length() - 1), _MOST_COLUMNS)


def best_fold(features: int) -> int:
    """For a layer's output. One of very few features is a network's last, and would only be unfolded again."""
    return fullest_fold(features) if features >= _FEWEST_FEATURES else 1
