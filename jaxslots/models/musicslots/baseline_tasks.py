"""Training and scoring of the autoencoder, the VAE, the beta-VAE and the supervised CNN."""

from typing import TYPE_CHECKING, Any

import jax
import jax.numpy as jnp
import optax
from jaxtyping import Array, Bool, Float, Key
from ml_collections import ConfigDict

from jaxslots.errors import JaxslotsError, check_choice
from jaxslots.models.musicslots import baselines, parts, probes
from jaxslots.models.musicslots.attention_parts import DenseImage
from jaxslots.models.musicslots.chord_task import ChordTask, labels, mix
from jaxslots.music.bank import PAPER_PITCHES
from jaxslots.training.config import check_positive
from jaxslots.training.task import Arrays, Loss, Variables

if TYPE_CHECKING:
    from matplotlib.figure import Figure

    from jaxslots.training.evaluator import Evaluator


class _BaselineTask(ChordTask):
    def __init__(self, config: ConfigDict) -> None:
        super().__init__(config)
        check_positive(config, "model.latent", "model.instruments")
        self.classes = config.model.instruments * len(PAPER_PITCHES)

    @classmethod
    def default_config(cls) -> ConfigDict:
        config = super().default_config()
        config.model = {
            "encoder": "conv",
            "features": 128,
            "strides": (2, 2),
            "latent": 128,
            "instruments": 3,
        }
        return config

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
        return (jax.nn.one_hot(classes, self.classes, dtype=bool) & truth.present[..., None]).any(1)


class AutoEncoderTask(_BaselineTask, name="autoencoder"):
    """`model.beta` weighs the KL divergence, summed over the latent, against the mean squared error.
    At 0 the autoencoder is deterministic."""

    def __init__(self, config: ConfigDict) -> None:
        super().__init__(config)
        model = config.model
        check_choice("model.decoder", model.decoder, ("conv", "dense"))
        probes.check_settings(config)
        decoder = (
            baselines.UpsampledImage(model.features, config.remat, config.dtype)
            if model.decoder == "conv"
            else DenseImage(1, 4 * model.latent, config.dtype)
        )
        self.network = baselines.AutoEncoder(
            parts.make_trunk(config), decoder, model.latent, model.beta > 0, config.dtype
        )

    @classmethod
    def default_config(cls) -> ConfigDict:
        config = super().default_config()
        config.model.update(decoder="conv", beta=0.0)
        config.update(probe=probes.DEFAULTS, keep_best="min:reconstruction_mse")
        return config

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
        return Loss(result["reconstruction_mse"] + self.config.model.beta * result["divergence"], metrics)

    def score(
        self, variables: Variables, batch: Arrays, constants: Arrays, keys: Key[Array, " batch"]
    ) -> Arrays:
        result = self._encode(variables, batch, constants, keys)
        return {
            "features": result["mean"],
            "notes": self.multi_hot(batch, constants),
            "mse": result["reconstruction_mse"],
        }

    def evaluate(self, run: "Evaluator", split: str) -> dict[str, float]:
        chords = run(self.score, split)
        scores = {"reconstruction_mse": float(chords["mse"].mean())}
        if probes.wanted(self.config, run):
            scores["chord_accuracy"] = probes.latent_accuracy(
                run(self.score, "train", limit=0), chords, self.config
            )
        return scores

    def figures(self, run: "Evaluator") -> dict[str, "Figure"]:
        from jaxslots.models.musicslots import figures

        result = run(self._encode, "validation", limit=1)
        return {
            "reconstruction": figures.panels(
                [[(name, result[name][0]) for name in ("chord", "reconstruction")]]
            )
        }


class SupervisedTask(_BaselineTask, name="supervised_cnn"):
    def __init__(self, config: ConfigDict) -> None:
        super().__init__(config)
        self.network = baselines.Classifier(
            parts.make_trunk(config), config.model.latent, self.classes, config.dtype
        )

    def loss(
        self,
        variables: Variables,
        batch: Arrays,
        constants: Arrays,
        keys: Key[Array, " batch"],
        progress: Float[Array, ""],
    ) -> Loss:
        logits: Any = self.network.apply(variables, mix(batch, constants), keys)
        notes = self.multi_hot(batch, constants)
        entropy = optax.sigmoid_binary_cross_entropy(logits, notes.astype(jnp.float32)).mean(1)
        return Loss(entropy, {"chord_accuracy": 100.0 * ((logits > 0) == notes).all(1)})
