"""What a model has to provide in order to be trained, scored, exported and benchmarked."""

import abc
from collections.abc import Callable, Mapping, Sequence
from typing import TYPE_CHECKING, ClassVar, NamedTuple, Protocol

import jax
import numpy as np
from jaxtyping import Array, Float, Key, PyTree
from ml_collections import ConfigDict

from jaxslots.inference.model import Arrays, Model, Variables
from jaxslots.training.config import base_config, check_base
from jaxslots.training.precision import suited_dtype

if TYPE_CHECKING:
    from matplotlib.figure import Figure

PerExample = Callable[[Variables, Arrays, Arrays, Key[Array, " batch"]], Arrays]  # As `Task.score`.

TASKS: dict[str, type["Task"]] = {}


class Loss(NamedTuple):
    """Values are per example, so that the loop can average over devices, microbatches and padding."""

    value: Float[Array, " batch"]
    metrics: Mapping[str, Float[Array, " batch"]] = {}
    state: Mapping[str, PyTree] = {}  # New values of other collections, such as "batch_stats".


class Evaluator(Protocol):
    """What `Task.evaluate` and `Task.figures` are given as `run`."""

    variables: Variables  # The weights that are being scored.
    in_training: bool  # Whether this is a check during training, which should leave out what is slow.
    limit: int  # How many examples of a split to score; 0 for all.

    def __call__(self, function: PerExample, split: str, limit: int | None = None) -> dict[str, np.ndarray]:
        """Joins what `function(variables, batch, constants, keys)` returns for each example of a split."""


class Task(abc.ABC):
    """Subclass as `class Mine(Task, name="mine")`. Stored configs find their task by that name."""

    name: ClassVar[str]
    # Top-level modules that `init_from` may lack, which then start fresh, or may have to spare.
    separate_modules: ClassVar[tuple[str, ...]] = ()

    def __init_subclass__(cls, name: str = "") -> None:
        super().__init_subclass__()
        if name:
            cls.name = name
            TASKS[name] = cls

    def __init__(self, config: ConfigDict) -> None:
        """Checks the settings and builds the network. It must not touch the data."""
        check_base(config)
        if config.dtype == "auto":
            config.dtype = suited_dtype()  # In place, since a subclass hands its `config` to its layers.
        self.config = config

    @classmethod
    def default_config(cls) -> ConfigDict:
        """Every setting of the task, with its default."""
        config = base_config()
        config.task = cls.name
        return config

    def first_stage(self) -> ConfigDict | None:
        """The config of a run of this task that comes first and gives the initial weights, as `init_from` would."""
        return None

    def for_data_file(self) -> "Task":
        """The task whose data `jaxslots data --output` packs. It may do without what is large and not needed."""
        return self

    @abc.abstractmethod
    def example_shapes(self) -> Mapping[str, jax.ShapeDtypeStruct]:
        """The arrays of one example, with no batch axis."""

    @abc.abstractmethod
    def examples(self, split: str) -> Sequence[Mapping[str, np.ndarray]]:
        """A split, with random access. The loop reads "train" and "validation"."""

    def split_size(self, split: str) -> int:
        """What `jaxslots data` reports: by default, the number of examples."""
        return len(self.examples(split))

    def constants(self) -> Arrays:
        """Arrays that every device holds throughout, such as a bank of sounds to mix from."""
        return {}

    def prepare(self) -> str:
        """Builds the data if need be. Returns a text that changes whenever the data does.

        With none, the loop hashes the training examples.
        """
        return ""

    def prepare_split(self, split: str) -> str:
        """Builds what scoring one split needs: by default, everything."""
        return self.prepare()

    @abc.abstractmethod
    def init(self, key: Key[Array, ""]) -> Variables:
        """Fresh variables. Traced, so that shapes are known before anything is allocated."""

    @abc.abstractmethod
    def loss(
        self,
        variables: Variables,
        batch: Arrays,
        constants: Arrays,
        keys: Key[Array, " batch"],
        progress: Float[Array, ""],
    ) -> Loss:
        """A pure function. `keys` has one key per example; `progress` runs from 0 to 1 over the training."""

    def score(
        self, variables: Variables, batch: Arrays, constants: Arrays, keys: Key[Array, " batch"]
    ) -> Arrays:
        """Scores of each example. A pure function."""
        loss = self.loss(variables, batch, constants, keys, jax.numpy.ones(()))
        return {"loss": loss.value, **loss.metrics}

    def evaluate(self, run: Evaluator, split: str) -> dict[str, float]:
        """The scores of a split: by default, the means of `score`."""
        return {name: float(values.mean()) for name, values in run(self.score, split).items()}

    def figures(self, run: Evaluator) -> Mapping[str, "Figure"]:
        """Figures to log at each evaluation, by name."""
        return {}

    def model(self, variables: Variables) -> Model:
        """What `jaxslots.load` returns."""
        return Model(self.config, variables)
