"""What training and inference share for one built-in task, so that a model loads without its task."""

import dataclasses
from collections.abc import Callable
from typing import Any

import flax.linen as nn
from jaxtyping import Array, Key
from ml_collections import ConfigDict

from jaxslots.inference.model import Model, Variables
from jaxslots.training.config import check_base, check_not_negative, flatten


class NetworkModel(Model):
    """A built-in model: its config, its weights, and the Flax module that they belong to."""

    def __init__(self, config: ConfigDict, variables: Variables, network: nn.Module) -> None:
        super().__init__(config, variables)
        self.network = network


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
