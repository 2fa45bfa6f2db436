"""The network of the transcriber and of the fast denoiser: `band`'s trunk, and after it a memory for each key."""

import functools

import flax.linen as nn
import jax.numpy as jnp
from jax.typing import DTypeLike
from jaxtyping import Array, Float
from ml_collections import ConfigDict

from jaxslots.models.shared.piano_settings import NETWORK_SIZES
from jaxslots.music.rolls import KEYS
from jaxslots.nn import harmonic_features as front
from jaxslots.nn.grid import ChannelsLast, Grid
from jaxslots.nn.harmonic_trunk import Trunk
from jaxslots.nn.norm import unit_rms
from jaxslots.nn.products import Linear
from jaxslots.nn.recurrent_block import RecurrentBlock
from jaxslots.training.config import check_positive, check_range

MODULES = ("trunk", "memory", "notes", "pedal", "bands")  # With all heads.
LEAD = 32 * front.HOP  # Of a training crop, for a room to ring on from.

_RELATIVES, _MESSAGE = (-19, -12, -1, 1, 12, 19), 8


class PitchwiseRNN(nn.Module):
    """Recurrent layers along each key, which tell a new stroke from a string that still rings. Between them, keys at
    related intervals exchange messages.
    """

    layers: int
    dtype: DTypeLike
    remat: bool

    @nn.compact
    def __call__(self, grid: Grid) -> Float[Array, "time batch keys dim"]:
        dim, reach = len(grid) * 3 // 8 * 2, max(_RELATIVES)
        linear = functools.partial(Linear, dtype=self.dtype)
        recurrent = nn.remat(RecurrentBlock) if self.remat else RecurrentBlock
        keys = ChannelsLast(dim, self.dtype, name="input")(grid)
        # The layers' names are those of the stored weights.
        for number in range(self.layers):
            if number:
                sent = linear(len(_RELATIVES) * _MESSAGE, name=f"say{number}")(unit_rms(keys))
                padded = jnp.pad(sent, ((0, 0), (0, 0), (reach, reach), (0, 0)))
                messages = zip(_RELATIVES, jnp.split(padded, len(_RELATIVES), -1), strict=True)
                received = [message[:, :, reach + step :][:, :, :KEYS] for step, message in messages]
                keys += linear(dim, 0.5, name=f"hear{number}")(nn.relu(jnp.concatenate(received, -1)))
            keys = recurrent(2.0, self.dtype, name=f"sweep{number}")(keys)
        return keys


class PianoRollNet(nn.Module):
    """Its planes do not depend on the sound's level. The head's name keeps `init_from` to a head of the same job."""

    planes: int
    head: str
    channels: int
    width: int
    blocks: int
    memories: int
    dtype: DTypeLike
    remat: bool

    @nn.compact
    def __call__(self, sound: Float[Array, "batch samples"]) -> Float[Array, "planes batch time keys"]:
        return self.planes_and_memory(front.analyse(sound))[0]

    @nn.nowrap
    def planes_and_memory(
        self, features: front.Features
    ) -> tuple[Float[Array, "planes batch time keys"], Float[Array, "time batch keys dim"]]:
        """The planes, and the last layer's input. Call it from a compact method."""
        trunk = Trunk(self.channels, self.width, ("tp",) * self.blocks, self.dtype, self.remat, name="trunk")
        grid = trunk(features, grid_only=True)[0]
        keys = PitchwiseRNN(self.memories, self.dtype, self.remat, name="memory")(grid)
        return Linear(self.planes, 0.1, self.dtype, name=self.head)(keys).transpose(3, 1, 0, 2), keys


def make_piano_roll_net(
    config: ConfigDict, planes: int, head: str, kind: type[PianoRollNet] = PianoRollNet
) -> PianoRollNet:
    """A `PianoRollNet` of the sizes in `config.model`, whose last layer is named `head` and has `planes` outputs."""
    check_positive(config, "model.width", "model.blocks")
    check_range(config, "model.channels", 4, 4096)
    return kind(
        planes,
        head,
        dtype=config.dtype,
        remat=config.remat,
        **{key: config.model[key] for key in NETWORK_SIZES},
    )
