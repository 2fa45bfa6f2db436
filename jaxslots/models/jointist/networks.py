"""From a config to its network."""

import jax.numpy as jnp
from jaxtyping import Array, Key
from ml_collections import ConfigDict

from jaxslots.errors import check_choice
from jaxslots.inference.model import Variables
from jaxslots.io.audio import RATE
from jaxslots.models.jointist.base import JointistNetwork
from jaxslots.models.jointist.fast import FastJointist
from jaxslots.models.jointist.paper import Jointist, with_priors
from jaxslots.models.jointist.paper_separator import MERGES
from jaxslots.models.jointist.settings import SHORTEST_CROP
from jaxslots.music.rolls import KEYS


def make_network(config: ConfigDict) -> JointistNetwork:
    """The paper's networks or the fast one, by `model.design`."""
    model = config.model
    check_choice("model.merge", model.merge, MERGES)
    common = (model.modules, model.roll, jnp.dtype(config.dtype), config.remat)
    if model.design == "fast":
        sizes = (model.channels, model.width, model.blocks, model.layers, model.detail)
        weights = (model.instrument_weight, model.unison_weight, model.separation_weight)
        return FastJointist(*common, *sizes, *weights)
    choices = (model.merge, model.layers, model.narrowing, model.separation_loss)
    return Jointist(*common, *choices, model.separator_narrowing, model.dropout, model.conv_blocks)


def init(config: ConfigDict, network: JointistNetwork, key: Key[Array, ""]) -> Variables:
    """Fresh variables."""
    samples = round(SHORTEST_CROP * RATE)
    roll = jnp.zeros((1, 1, network.frames(samples), KEYS))
    variables = dict(network.init(key, jnp.zeros((1, samples)), jnp.zeros((1, 1), int), roll))
    return variables | ({"params": with_priors(variables["params"])} if config.model.priors else {})
