"""What training produces, and `jaxslots.load` returns."""

from collections.abc import Mapping
from typing import Any

from jaxtyping import PyTree
from ml_collections import ConfigDict

from jaxslots.inference.weights import Weights

Variables = dict[str, PyTree]  # Flax collections. The optimiser updates "params".
Arrays = Mapping[str, Any]


class Model:
    """Trained weights and the config that they were trained with. A family adds inference in a subclass."""

    def __init__(self, config: ConfigDict, variables: Variables) -> None:
        self.config, self.variables = config, variables
        self.weights = Weights(lambda: self.variables)

    def __repr__(self) -> str:
        return f"{type(self).__name__}(task={self.config.task!r})"
