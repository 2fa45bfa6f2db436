"""The paper's separator (its Figure 4): a U-Net that masks the spectrogram, for one instrument at a time."""

import flax.linen as nn
import jax.numpy as jnp
from jax.typing import DTypeLike
from jaxtyping import Array, Float

from jaxslots.nn.conv_block import XAVIER, Condition, Image, conv_block
from jaxslots.nn.folding import Folded
from jaxslots.nn.norm import BatchNorm
from jaxslots.nn.pointwise import ConvTranspose2x2, Pointwise
from jaxslots.nn.pooling import average_pool

MERGES = ("sum", "concat", "spec_patch")

_WIDTHS, _NORM_RATE, _LEAK = (32, 64, 128, 256, 384, 384), 0.01, 0.01


class UNet(nn.Module):
    """The separator's U-Net: from an image and each slot's instrument to that slot's mask logits."""

    narrowing: int
    dtype: DTypeLike
    remat: bool

    @nn.compact
    def __call__(
        self, planes: Image, condition: Condition, train: bool
    ) -> Float[Array, "batch*slots time freq"]:
        """Logits. Both sides of the image must be multiples of 64."""

        def block(width: int, name: str, *images: Folded) -> Folded:
            layer = conv_block(self.remat)(width, _NORM_RATE, _LEAK, self.dtype, name=name)
            return layer(images, condition, train)

        widths = [width // self.narrowing for width in _WIDTHS]
        image, skips = Folded.of(planes), []
        for number, width in enumerate(widths):
            skips.append(block(width, f"down{number}", image))
            image = average_pool(skips[-1], 2, 2)
        image = block(widths[-1], "middle", image)
        for number, width in reversed(list(enumerate(widths))):
            image = ConvTranspose2x2(width, self.dtype, XAVIER, name=f"enlarge{number}")(image)
            image = BatchNorm(_NORM_RATE, name=f"norm{number}")(image, train)
            image = image.map(lambda x: nn.leaky_relu(x, _LEAK))
            image = block(width, f"up{number}", image, skips[number])
        logits = Pointwise(1, self.dtype, XAVIER, name="output")(block(widths[0], "last", image))
        return logits.unfold()[..., 0].astype(jnp.float32)


class UNetSeparator(nn.Module):
    """Jointist's separator: the STFT magnitudes of the instruments that it is asked for.

    `(magnitude, roll, condition, train)` gives magnitudes of [batch * slots, time, 513]. `magnitude` is the mixture's,
    [batch, time, 513]. `roll` holds each instrument's frame probabilities, [batch * slots, time, 88], or is None.
    `condition` is [batch * slots, 40]: for each example in turn, `slots` one-hot instrument classes.
    Collections: "params", and "batch_stats", which must be mutable with `train`. It uses no Flax RNG stream.

    Attributes:
        merge: How the roll joins the spectrogram: "sum", "concat" or "spec_patch".
        narrowing: Divides every width: 1 is the paper's size, and 2, 4, 8 or 16 a smaller network.
        dtype: What the layers compute in. Parameters and results are float32.
        remat: Whether to recompute activations in the backward pass, which saves memory.
    """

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
        planes = BatchNorm(_NORM_RATE, name="input_norm")(planes, train)
        image = jnp.moveaxis(planes, 1, -1).astype(self.dtype)
        image = jnp.pad(image[:, :, :-1], ((0, 0), (0, -length % 2 ** len(_WIDTHS)), (0, 0), (0, 0)))
        logits = UNet(self.narrowing, self.dtype, self.remat, name="unet")(image, condition, train)
        return masked * nn.sigmoid(jnp.pad(logits[:, :length], ((0, 0), (0, 0), (0, 1))))
