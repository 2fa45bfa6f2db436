"""Trains the piano transcriber."""

from collections.abc import Mapping
from typing import TYPE_CHECKING

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float
from ml_collections import ConfigDict
from optax import huber_loss
from optax import sigmoid_binary_cross_entropy as cross_entropy

from jaxslots.data.piano.piano_crops import DB_PER_VELOCITY, PianoFormat
from jaxslots.errors import JaxslotsError, warn_once
from jaxslots.inference.model import Arrays, Variables
from jaxslots.io.audio import RATE
from jaxslots.models.piano import scores
from jaxslots.models.piano.inference import PIANO, PianoModel
from jaxslots.models.piano.networks import Predictions, predict
from jaxslots.models.shared import piano_roll_net
from jaxslots.models.shared.crops_task import Keys, summed
from jaxslots.models.shared.piano_data_task import PianoDataTask
from jaxslots.nn.harmonic_features import HOP
from jaxslots.training.task import Evaluator, Loss

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_PEDAL_WEIGHTS = (2.0, 2.0, 1.0)  # Of PEDAL_CURVES.


class PianoTask(PianoDataTask[PianoModel], name="piano"):
    """Trains on crops of piano performances, with their onsets, offsets, velocities and pedal."""

    architecture = PIANO
    separate_modules = piano_roll_net.MODULES

    def __init__(self, config: ConfigDict) -> None:
        super().__init__(config)
        frames, lead = config.data.frames, piano_roll_net.LEAD * config.augment.rooms
        self.format = PianoFormat(RATE, frames, HOP, lead, lead + frames * HOP, False, config.augment.retune)

    def prepare(self) -> str:
        fingerprint, sets = super().prepare(), self.training_sets()
        for label in ("pedal", "velocity") if self.config.model.pedal_width else ("velocity",):
            if any(map(len, sets)) and not any(its.gives(label) for its in sets):
                message = f"no training piece's labels give the {label}"
                if label == "pedal" and (self.config.pedal_only or not self.config.init_from):
                    raise JaxslotsError(f"{message}, so nothing trains the head of model.pedal_width")
                warn_once(f"{message}, so it counts as unknown, and nothing trains it")
        return fingerprint

    def measure(
        self, variables: Variables, batch: Arrays, constants: Arrays, keys: Keys
    ) -> tuple[Loss, Arrays]:
        batch = self.play(batch, constants, keys)
        notes, pedal = predict(self.network, variables, batch["sound"][:, self.format.lead :])
        losses = {} if self.config.pedal_only else _note_losses(notes, batch)
        if pedal is not None:
            errors = cross_entropy(pedal, batch["pedal"]) * jnp.array(_PEDAL_WEIGHTS)
            losses["pedal"] = batch["known"][:, 2] * errors.sum(2).mean(1)
        found = {"onset": notes.onset, "keys": notes.keys}
        return summed(losses), {
            name: jnp.stack([batch[name], jax.nn.sigmoid(found[name])], 1) for name in found
        }

    def crop_scores(self, kept: Arrays) -> dict[str, float]:
        return scores.of_crops(kept, self.config)

    def recording_scores(self, model: PianoModel, split: str, limit: int) -> dict[str, float]:
        return scores.evaluate(model, self.pieces(split), self.chosen(split, limit), split)

    def figures(self, run: Evaluator) -> Mapping[str, "Figure"]:
        from jaxslots.music.figures import rolls_against_truth

        if (crop := self.first_crop(run)) is None:
            return {}
        return {
            "rolls": rolls_against_truth({"keys": np.stack([crop["onset"], crop["keys"]], 1)}, RATE / HOP)
        }


def _note_losses(predictions: Predictions, batch: Arrays) -> dict[str, Float[Array, " batch"]]:
    """Summed over keys, and averaged over frames."""
    onset, known = batch["onset"], batch["known"][..., None, None]
    level = DB_PER_VELOCITY * jnp.log10(batch["velocity"] + 1e-3) - batch["nominal_db"][:, None, None]
    errors = 3 * (predictions.velocity - batch["velocity"]) ** 2 + 0.3 * huber_loss(
        (predictions.level - level) / 4
    )
    terms = {
        "onset": 3 * cross_entropy(predictions.onset, onset),
        "pedalled": 0.25 * known[:, 0] * cross_entropy(predictions.pedalled, batch["pedalled"]),
        "keys": 0.15 * known[:, 1] * cross_entropy(predictions.keys, batch["keys"]),
        "velocity": onset * errors * (batch["velocity"] > 0),
    }
    return {name: plane.sum((1, 2)) / plane.shape[1] for name, plane in terms.items()}
