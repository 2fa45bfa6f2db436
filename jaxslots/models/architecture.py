"""What training and inference share for one built-in task, so that a model loads without its task."""

import dataclasses
from collections.abc import Callable
from typing import Any

import flax.linen as nn
import jax.numpy as jnp
from jaxtyping import Array, Float, Key
from ml_collections import ConfigDict

from jaxslots.devices.batchwise import as_sharded
from jaxslots.errors import JaxslotsError
from jaxslots.inference.model import Model, Variables
from jaxslots.io.audio import RATE
from jaxslots.training.config import check_base, check_not_negative, flatten


class NetworkModel(Model):
    """A built-in model: its config, its weights, and the Flax module that they belong to."""

    sample_rate, channels = RATE, 1

    def __init__(self, config: ConfigDict, variables: Variables, network: nn.Module) -> None:
        super().__init__(config, variables)
        self.network = network

    def apply(self, variables: Variables, waveform: Float[Array, "batch samples channels"]) -> Any:
        """The model as a pure function of samples at `sample_rate`, for your own `jit`, `vmap` and `grad`.

        It returns a named tuple of arrays: a separator's waveforms, or another model's activations.
        """
        shape = jnp.shape(waveform)
        if len(shape) != 3 or shape[2] != self.channels or 0 in shape:
            raise JaxslotsError(f"the waveform must be [batch, samples, {self.channels}], not {list(shape)}")
        if not jnp.issubdtype(jnp.result_type(waveform), jnp.floating):
            raise JaxslotsError(f"the waveform must hold floats, not {jnp.result_type(waveform)}")
        sound = jnp.asarray(waveform, jnp.float32)
        return as_sharded(self.forward, variables, sound[..., 0] if self.channels == 1 else sound)

    def forward(self, variables: Variables, sound: Float[Array, "batch samples *channels"]) -> Any:
        """A family's `apply`, for samples of any length and level."""
        raise NotImplementedError


@dataclasses.dataclass(frozen=True)
class Architecture:
    """A family's `inference.py` defines one for each of its tasks.

    Attributes:
        defaults: Returns every setting with its default.
        check: Raises for settings that cannot work.
        make_network: Returns the Flax module that a checked config describes.
        init: Returns fresh variables, from the config, that module and a key.
        model: What `jaxslots.load` returns.
    """

    defaults: Callable[[], ConfigDict]
    check: Callable[[ConfigDict], None]
    make_network: Callable[[ConfigDict], nn.Module]
    init: Callable[[ConfigDict, Any, Key[Array, ""]], Variables]
    model: type[NetworkModel] = NetworkModel

    def default_config(self, task: str) -> ConfigDict:
        """The defaults, as a config that names this task."""
        config = self.defaults()
        config.task = task
        return config

    def build(self, config: ConfigDict) -> nn.Module:
        """Checks a config, and returns its network."""
        check_base(config)
        check_not_negative(config, *flatten(config))
        self.check(config)
        return self.make_network(config)
