"""Training and scoring of the autoencoder, the VAE, the beta-VAE and the supervised CNN."""

from typing import TYPE_CHECKING, Any

import jax
import jax.numpy as jnp
import optax
from jaxtyping import Array, Bool, Float, Key

from jaxslots.errors import JaxslotsError
from jaxslots.inference.model import Arrays, Variables
from jaxslots.models.architecture import NetworkModel
from jaxslots.models.musicslots import probes
from jaxslots.models.musicslots.chord_task import ChordTask, labels, mix
from jaxslots.models.musicslots.inference import AUTOENCODER, SUPERVISED_CNN
from jaxslots.music.bank import PAPER_PITCHES
from jaxslots.training.task import Evaluator, Loss

if TYPE_CHECKING:
    from matplotlib.figure import Figure


class _BaselineTask(ChordTask[NetworkModel]):
    def prepare(self) -> str:
        bank = self.dataset.bank
        if not set(bank.pitch.tolist()) <= set(PAPER_PITCHES):
            raise JaxslotsError(
                f"the baselines know pitches 36 to 96, and {self.config.data.name} has others"
            )
        if len(bank.instruments) > self.config.model.instruments:
            raise JaxslotsError(
                f"model.instruments must be at least {len(bank.instruments)}, as in the note bank"
            )
        return super().prepare()

    def multi_hot(self, batch: Arrays, constants: Arrays) -> Bool[Array, "batch classes"]:
        truth = labels(batch, constants)
        classes = truth.instrument * len(PAPER_PITCHES) + truth.pitch - PAPER_PITCHES[0]
        count = self.config.model.instruments * len(PAPER_PITCHES)
        return (jax.nn.one_hot(classes, count, dtype=bool) & truth.present[..., None]).any(1)


class AutoEncoderTask(_BaselineTask, name="autoencoder"):
    """Trains one vector to hold a whole chord, and probes it for the notes."""

    architecture = AUTOENCODER

    def _encode(
        self, variables: Variables, batch: Arrays, constants: Arrays, keys: Key[Array, " batch"]
    ) -> Arrays:
        chord = mix(batch, constants)
        encoding: Any = self.network.apply(variables, chord, keys)
        mse = ((encoding.reconstruction - chord.db) ** 2).mean((1, 2))
        return {"chord": chord.db, "reconstruction_mse": mse, **encoding._asdict()}

    def loss(
        self,
        variables: Variables,
        batch: Arrays,
        constants: Arrays,
        keys: Key[Array, " batch"],
        progress: Float[Array, ""],
    ) -> Loss:
        result = self._encode(variables, batch, constants, keys)
        metrics = {name: result[name] for name in ("reconstruction_mse", "divergence")}
        weight = self.config.model.beta / self.config.model.reconstruction_weight
        return Loss(result["reconstruction_mse"] + weight * result["divergence"], metrics)

    def score(
        self, variables: Variables, batch: Arrays, constants: Arrays, keys: Key[Array, " batch"]
    ) -> Arrays:
        result = self._encode(variables, batch, constants, keys)
        notes = self.multi_hot(batch, constants)
        return {"features": result["mean"], "notes": notes, "mse": result["reconstruction_mse"]}

    def evaluate(self, run: Evaluator, split: str) -> dict[str, float]:
        chords = run(self.score, split)
        scores = {"reconstruction_mse": float(chords["mse"].mean())}
        if probes.wanted(self.config, run):
            scores["chord_accuracy"] = probes.latent_accuracy(
                run(self.score, "train", limit=0), chords, self.config
            )
        return scores

    def figures(self, run: Evaluator) -> dict[str, "Figure"]:
        from jaxslots.models.musicslots import figures

        result = run(self._encode, "validation", limit=1)
        return {
            "reconstruction": figures.panels(
                [[(name, result[name][0]) for name in ("chord", "reconstruction")]]
            )
        }


class SupervisedTask(_BaselineTask, name="supervised_cnn"):
    """Trains a CNN to name all of a chord's pitches and instruments."""

    architecture = SUPERVISED_CNN

    def loss(
        self,
        variables: Variables,
        batch: Arrays,
        constants: Arrays,
        keys: Key[Array, " batch"],
        progress: Float[Array, ""],
    ) -> Loss:
        result: Any = self.network.apply(variables, mix(batch, constants), keys)
        logits, notes = result.note_logits, self.multi_hot(batch, constants)
        entropy = optax.sigmoid_binary_cross_entropy(logits, notes.astype(jnp.float32)).mean(1)
        return Loss(entropy, {"chord_accuracy": 100.0 * ((logits > 0) == notes).all(1)})
