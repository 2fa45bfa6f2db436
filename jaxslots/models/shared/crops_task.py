"""The base of the tasks that train on crops of recordings, and score whole recordings."""

import abc
import functools
from typing import Any

import jax
from jaxtyping import Array, Float, Key
from ml_collections import ConfigDict

from jaxslots.data.tape import Tape
from jaxslots.devices.batchwise import batchwise, map_rows
from jaxslots.inference.model import Arrays, Variables
from jaxslots.models.built_in_task import BuiltInTask, FamilyModel
from jaxslots.training.task import Evaluator, Loss

Keys = Key[Array, " batch"] | None  # None for held-out crops, which are not augmented.


class CropsTask(BuiltInTask[FamilyModel]):
    """The host chooses crops, the step makes their sound, and one `measure` serves the loss and validation."""

    format: Any  # Its `arrays(resident)` are the shapes and types of a training example.

    def __init__(self, config: ConfigDict) -> None:
        super().__init__(config)
        self._crops: dict[str, Any] = {}

    @abc.abstractmethod
    def crops(self, split: str) -> Any:
        """A split's examples, with their `tape`."""

    @abc.abstractmethod
    def tables(self) -> Arrays:
        """The constants that `play_example` needs beside the tape."""

    @abc.abstractmethod
    def play_example(self, constants: Arrays, example: Arrays, key: Key[Array, ""] | None) -> Any:
        """The sound and the labels of one example."""

    def measure(
        self, variables: Variables, batch: Arrays, constants: Arrays, keys: Keys
    ) -> tuple[Loss, Arrays]:
        """The loss, and what else `crop_scores` and the figures need of each example."""
        raise NotImplementedError

    def crop_scores(self, kept: Arrays) -> dict[str, float]:
        """Validation's scores other than the losses, from what `measure` gave for the whole split."""
        return {}

    def recording_scores(self, model: FamilyModel, split: str, limit: int) -> dict[str, float]:
        """Of `limit` of a split's recordings, or all with 0, through the code that users run."""
        raise NotImplementedError

    @property
    def tape(self) -> Tape | None:
        """That of the training examples, once they are opened. It decides their shapes, and the constants."""
        return self._crops["train"].tape if "train" in self._crops else None

    def prepare(self) -> str:
        self.prepare_split("validation")
        self.examples("train")
        return self.prepare_split("train")

    def examples(self, split: str) -> Any:
        if split not in self._crops:
            self._crops[split] = self.crops(split)
        return self._crops[split]

    def example_shapes(self) -> dict[str, jax.ShapeDtypeStruct]:
        arrays = self.format.arrays(self.tape is not None and self.tape.resident)
        return {name: jax.ShapeDtypeStruct(*array) for name, array in arrays.items()}

    def constants(self) -> Arrays:
        return {**self.tables(), **(self.tape.constants() if self.tape else {})}

    def play(self, batch: Arrays, constants: Arrays, keys: Keys) -> Any:
        """`play_example` for a batch."""

        def rows(constants: Arrays, batch: Arrays, keys: Keys) -> Any:
            return map_rows(functools.partial(self.play_example, constants), batch, keys)

        return batchwise(rows, batch, keys, shared=(constants,))

    def loss(
        self,
        variables: Variables,
        batch: Arrays,
        constants: Arrays,
        keys: Key[Array, " batch"],
        progress: Float[Array, ""],
    ) -> Loss:
        return self.measure(variables, batch, constants, keys)[0]

    def score(
        self, variables: Variables, batch: Arrays, constants: Arrays, keys: Key[Array, " batch"]
    ) -> Arrays:
        loss, kept = self.measure(variables, batch, constants, None)
        return {"losses": {"loss": loss.value, **loss.metrics}, **kept}

    def evaluate(self, run: Evaluator, split: str) -> dict[str, float]:
        """Whole recordings; but during training, crops."""
        if not run.in_training:
            return self.recording_scores(self.model_of(run), split, run.limit)
        if not len(self.examples(split)):
            return {}
        kept: Arrays = run(self.score, split)
        return {name: float(values.mean()) for name, values in kept["losses"].items()} | self.crop_scores(
            kept
        )

    def first_crop(self, run: Evaluator) -> Arrays | None:
        """What `measure` gives for the first crop of the validation split, if it has one."""
        if not len(self.examples("validation")):
            return None
        return jax.tree.map(lambda values: values[0], run(self.score, "validation", 1))


def summed(terms: Arrays, state: Variables | None = None) -> Loss:
    """The loss that is the sum of these terms, and logs each."""
    return Loss(sum(terms.values(), jax.numpy.zeros(())), terms, state or {})
