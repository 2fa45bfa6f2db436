"""From a config to its network, and the meaning of that network's outputs."""

from typing import Any, NamedTuple

import flax.linen as nn
import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, Key
from ml_collections import ConfigDict

from jaxslots.devices.batchwise import batchwise
from jaxslots.inference.model import Variables
from jaxslots.models.piano.pedal_head import PedalHead
from jaxslots.models.shared.piano_roll_net import PianoRollNet, make_piano_roll_net
from jaxslots.nn import harmonic_features
from jaxslots.nn.harmonic_features import HOP

Pedal = Float[Array, "batch time curves"] | None  # The logits of `PEDAL_CURVES`, if there is a head for them.


class Predictions(NamedTuple):
    """Each is [*batch, time, keys]. `predict` gives the first three as logits."""

    onset: Any
    pedalled: Any  # The note sounds, held by its key or by the pedal.
    keys: Any  # The key is down.
    velocity: Any  # From 0 to 1, estimated from the timbre.
    level: Any  # The note's velocity in decibels, against the level of the whole chunk.


class PianoNet(PianoRollNet):
    """The notes' network, and with a `pedal_width`, a head for the pedal, whose gradients do not reach the rest."""

    pedal_width: int = 0

    @nn.compact
    def __call__(self, sound: Float[Array, "batch samples"]) -> tuple[Predictions, Pedal]:  # type: ignore[override]
        features = harmonic_features.analyse(sound)
        (onset, pedalled, keys, velocity, level), memory = self.planes_and_memory(features)
        notes = Predictions(onset - 4, pedalled - 2, keys - 2, 0.5 + velocity / 4, 5 * level - 5)
        if not self.pedal_width:
            return notes, None
        given = jax.nn.sigmoid(jnp.stack(notes[:3], -1)), memory.swapaxes(0, 1), features.bands
        head = PedalHead(self.pedal_width, self.dtype, name="pedal")
        return notes, head(*jax.lax.stop_gradient(given))


def make_network(config: ConfigDict) -> PianoRollNet:
    """A network that gives `Predictions`."""
    network = make_piano_roll_net(config, len(Predictions._fields), "notes", PianoNet)
    return network.clone(pedal_width=config.model.pedal_width)


def init(config: ConfigDict, network: PianoRollNet, key: Key[Array, ""]) -> Variables:
    """Fresh variables."""
    return dict(network.init(key, jnp.zeros((1, 16 * HOP))))


def predict(
    network: nn.Module, variables: Variables, sound: Float[Array, "batch samples"]
) -> tuple[Predictions, Pedal]:
    """The network's outputs for a sound at 16 kHz."""
    return batchwise(network.apply, sound, shared=(variables,))
