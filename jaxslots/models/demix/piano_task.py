"""Trains the piano transcriber."""

from collections.abc import Mapping
from typing import TYPE_CHECKING

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, Key
from ml_collections import ConfigDict
from optax import huber_loss
from optax import sigmoid_binary_cross_entropy as cross_entropy

from jaxslots.audio.io import RATE
from jaxslots.batchwise import batchwise
from jaxslots.data.piano.piano_crops import DB_PER_VELOCITY, PianoFormat
from jaxslots.models.demix import key_net
from jaxslots.models.demix.base_task import PianoDataTask
from jaxslots.models.demix.piano_inference import PianoModel, Planes
from jaxslots.nn.harmonic_features import HOP
from jaxslots.training.config import check_positive, check_range
from jaxslots.training.task import Arrays, Loss, Variables

if TYPE_CHECKING:
    from matplotlib.figure import Figure

    from jaxslots.training.evaluator import Evaluator


class PianoTask(PianoDataTask, name="piano"):
    separate_modules = key_net.MODULES

    def __init__(self, config: ConfigDict) -> None:
        super().__init__(config)
        check_positive(config, "eval.onset_threshold")
        for key in ("eval.onset_threshold", "eval.frame_threshold"):
            check_range(config, key, 0, 1)
        self.network, self.rate = key_net.make_key_net(config, len(Planes._fields), "notes"), RATE
        frames, lead = config.data.frames, key_net.LEAD * config.augment.rooms
        self.format = PianoFormat(frames, HOP, lead, lead + frames * HOP, pedal=True, paired=False)

    @classmethod
    def default_config(cls) -> ConfigDict:
        config = super().default_config()
        config.augment.retune = True
        config.model = key_net.SIZES
        config.eval.update(onset_threshold=0.35, frame_threshold=0.4)
        return config

    def init(self, key: Key[Array, ""]) -> Variables:
        return dict(self.network.init(key, jnp.zeros((1, 16 * HOP))))

    def planes(self, variables: Variables, sound: Float[Array, "batch samples"]) -> Planes:
        def apply(variables: Variables, sound: Array) -> Planes:
            onset, pedalled, keys, velocity, level = jnp.asarray(self.network.apply(variables, sound))
            return Planes(onset - 4, pedalled - 2, keys - 2, 0.5 + velocity / 4, 5 * level - 5)

        return batchwise(apply, sound, shared=(variables,))

    def loss(
        self,
        variables: Variables,
        batch: Arrays,
        constants: Arrays,
        keys: Key[Array, " batch"],
        progress: Float[Array, ""],
    ) -> Loss:
        sound = self.augment(batch["sound"], constants, keys)
        losses = _losses(self.planes(variables, sound[:, self.format.lead :]), batch)
        return Loss(sum(losses.values(), jnp.zeros(())), losses)

    def score(
        self, variables: Variables, batch: Arrays, constants: Arrays, keys: Key[Array, " batch"]
    ) -> Arrays:
        planes = self.planes(variables, batch["sound"][:, self.format.lead :])
        losses = _losses(planes, batch)
        rolls = {
            name: jnp.stack([batch[name], jax.nn.sigmoid(getattr(planes, name))], 1)
            for name in ("onset", "keys")
        }
        return {"losses": {"loss": sum(losses.values()), **losses}, **rolls}

    def evaluate(self, run: "Evaluator", split: str) -> dict[str, float]:
        """Whole pieces; but during training, crops."""
        from jaxslots.models.demix import piano_scores

        if not run.in_training:
            return piano_scores.evaluate(self.model(jax.device_get(run.variables)), split, run.limit)
        return piano_scores.of_crops(run(self.score, split), self.config) if len(self.pieces(split)) else {}

    def figures(self, run: "Evaluator") -> Mapping[str, "Figure"]:
        from jaxslots.models.demix import figures

        if not len(self.pieces("validation")):
            return {}
        kept = run(self.score, "validation", 1)
        return {"rolls": figures.rolls_against_truth(kept["onset"][0], kept["keys"][0], RATE / HOP)}

    def model(self, variables: Variables) -> PianoModel:
        return PianoModel(self, variables)


def _losses(planes: Planes, batch: Arrays) -> dict[str, Float[Array, " batch"]]:
    """Summed over keys, and averaged over frames."""
    onset, known = batch["onset"], batch["known"][..., None, None]
    level = DB_PER_VELOCITY * jnp.log10(batch["velocity"] + 1e-3) - batch["nominal_db"][:, None, None]
    errors = 3 * (planes.velocity - batch["velocity"]) ** 2 + 0.3 * huber_loss((planes.level - level) / 4)
    terms = {
        "onset": 3 * cross_entropy(planes.onset, onset),
        "pedalled": 0.25 * known[:, 0] * cross_entropy(planes.pedalled, batch["pedalled"]),
        "keys": 0.15 * known[:, 1] * cross_entropy(planes.keys, batch["keys"]),
        "velocity": onset * errors * (batch["velocity"] > 0),
    }
    return {name: plane.sum((1, 2)) / plane.shape[1] for name, plane in terms.items()}
