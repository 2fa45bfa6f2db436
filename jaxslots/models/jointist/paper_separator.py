"""The paper's separator (its Figure 4): a U-Net that masks the spectrogram, for one instrument at a time."""

import flax.linen as nn
import jax.numpy as jnp
from jax.typing import DTypeLike
from jaxtyping import Array, Float

from jaxslots.nn.conv_block import XAVIER, Condition, Image, average_pool, conv_block
from jaxslots.nn.norm import BatchNorm
from jaxslots.nn.products import dense_product

MERGES = ("sum", "concat", "spec_patch")

_WIDTHS, _NORM_RATE, _LEAK = (32, 64, 128, 256, 384, 384), 0.01, 0.01


class UNet(nn.Module):
    narrowing: int
    dtype: DTypeLike
    remat: bool

    @nn.compact
    def __call__(
        self, image: Image, condition: Condition, train: bool
    ) -> Float[Array, "batch*slots time freq"]:
        """Logits. Both sides of the image must be multiples of 64."""

        def block(width: int, name: str, image: Image) -> Image:
            return conv_block(self.remat)(width, _NORM_RATE, _LEAK, self.dtype, name=name)(
                image, condition, train
            )

        widths, skips = [width // self.narrowing for width in _WIDTHS], []
        for number, width in enumerate(widths):
            skips.append(block(width, f"down{number}", image))
            image = average_pool(skips[-1], 2, 2)
        image = block(widths[-1], "middle", image)
        for number, width in reversed(list(enumerate(widths))):
            # A transposed convolution of size and stride 2 gives each pixel four of its own.
            four = nn.Dense(
                4 * width,
                False,
                self.dtype,
                kernel_init=XAVIER,
                dot_general=dense_product,
                name=f"enlarge{number}",
            )(image)
            image = four.reshape(*four.shape[:3], 2, 2, width).swapaxes(2, 3).reshape(skips[number].shape)
            image = nn.leaky_relu(BatchNorm(_NORM_RATE, name=f"norm{number}")(image, train), _LEAK)
            image = block(width, f"up{number}", jnp.concatenate([image, skips[number]], -1))
        output = nn.Dense(1, dtype=self.dtype, kernel_init=XAVIER, name="output")
        return output(block(widths[0], "last", image))[..., 0].astype(jnp.float32)


class UNetSeparator(nn.Module):
    merge: str
    narrowing: int
    dtype: DTypeLike
    remat: bool

    @nn.compact
    def __call__(
        self,
        magnitude: Float[Array, "batch time bins"],
        roll: Float[Array, "batch*slots time keys"] | None,
        condition: Condition,
        train: bool,
    ) -> Float[Array, "batch*slots time bins"]:
        """Each instrument's magnitudes."""
        _, length, bins = magnitude.shape
        masked = jnp.repeat(magnitude, len(condition) // len(magnitude), 0)
        planes = magnitude[:, None]
        if roll is not None:
            notes = nn.Dense(bins, dtype=self.dtype, kernel_init=XAVIER, name="roll")(roll)
            planes = jnp.stack([masked, notes], 1) if self.merge == "concat" else (masked + notes)[:, None]
            masked += notes if self.merge == "spec_patch" else 0
        image = jnp.moveaxis(BatchNorm(_NORM_RATE, name="input_norm")(planes, train), 1, -1).astype(
            self.dtype
        )
        image = jnp.pad(image[:, :, :-1], ((0, 0), (0, -length % 2 ** len(_WIDTHS)), (0, 0), (0, 0)))
        logits = UNet(self.narrowing, self.dtype, self.remat, name="unet")(image, condition, train)[
            :, :length
        ]
        return masked * nn.sigmoid(jnp.pad(logits, ((0, 0), (0, 0), (0, 1))))
