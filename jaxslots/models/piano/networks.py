"""From a config to its network, and the meaning of that network's outputs."""

from typing import Any, NamedTuple

import flax.linen as nn
import jax.numpy as jnp
from jaxtyping import Array, Float, Key
from ml_collections import ConfigDict

from jaxslots.batchwise import batchwise
from jaxslots.models.shared.piano_roll_net import PianoRollNet, make_piano_roll_net
from jaxslots.nn.harmonic_features import HOP
from jaxslots.training.model import Variables


class Predictions(NamedTuple):
    """Each is [*batch, time, keys]. `predict` gives the first three as logits."""

    onset: Any
    pedalled: Any  # The note sounds, held by its key or by the pedal.
    keys: Any  # The key is down.
    velocity: Any  # From 0 to 1, estimated from the timbre.
    level: Any  # The note's velocity in decibels, against the level of the whole chunk.


def make_network(config: ConfigDict) -> PianoRollNet:
    """A network with one output for each of `Predictions`."""
    return make_piano_roll_net(config, len(Predictions._fields), "notes")


def init(config: ConfigDict, network: PianoRollNet, key: Key[Array, ""]) -> Variables:
    """Fresh variables."""
    return dict(network.init(key, jnp.zeros((1, 16 * HOP))))


def predict(network: nn.Module, variables: Variables, sound: Float[Array, "batch samples"]) -> Predictions:
    """The network's outputs for sound at 16 kHz, shifted and scaled to their usual ranges."""

    def apply(variables: Variables, sound: Array) -> Predictions:
        onset, pedalled, keys, velocity, level = jnp.asarray(network.apply(variables, sound))
        return Predictions(onset - 4, pedalled - 2, keys - 2, 0.5 + velocity / 4, 5 * level - 5)

    return batchwise(apply, sound, shared=(variables,))
