"""The base class of the tasks that come with the package."""

from typing import ClassVar, Generic, TypeVar, cast

import flax.linen as nn
import jax
from jaxtyping import Array, Key
from ml_collections import ConfigDict

from jaxslots.inference.model import Variables
from jaxslots.models.architecture import Architecture, NetworkModel
from jaxslots.training.task import Evaluator, Task

FamilyModel = TypeVar("FamilyModel", bound=NetworkModel)


class BuiltInTask(Task, Generic[FamilyModel]):
    """Takes its settings, its network and its model from `architecture`. A subclass adds data, loss and scores."""

    architecture: ClassVar[Architecture]

    def __init__(self, config: ConfigDict) -> None:
        super().__init__(config)
        self.network: nn.Module = self.architecture.build(config)

    @classmethod
    def default_config(cls) -> ConfigDict:
        return cls.architecture.default_config(cls.name)

    def init(self, key: Key[Array, ""]) -> Variables:
        return self.architecture.init(self.config, self.network, key)

    def model(self, variables: Variables) -> FamilyModel:
        return cast(FamilyModel, self.architecture.model(self.config, variables, self.network))

    def model_of(self, run: Evaluator) -> FamilyModel:
        """The weights that `run` scores, as a model that takes whole recordings."""
        return self.model(jax.device_get(run.variables))
