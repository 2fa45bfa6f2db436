"""Note discovery. The loss sees the mixed chord and nothing else: no label and no isolated note."""

from typing import TYPE_CHECKING

import jax.numpy as jnp
from jaxtyping import Array, Float, Key
from ml_collections import ConfigDict

from jaxslots.audio.spectrogram import SILENCE_DB, floor_db
from jaxslots.errors import check_choice
from jaxslots.models.musicslots import parts, probes
from jaxslots.models.musicslots.chord_task import mix
from jaxslots.models.musicslots.slot_task import DISCOVERY_SCORES, SlotTask
from jaxslots.music.bank import MEL
from jaxslots.training.task import Arrays, Loss, Variables

if TYPE_CHECKING:
    from jaxslots.training.evaluator import Evaluator


class MusicSlotsTask(SlotTask, name="musicslots"):
    def __init__(self, config: ConfigDict) -> None:
        super().__init__(config)
        check_choice("loss", config.loss, ("mse", "censored"))
        probes.check_settings(config)
        self.network = parts.make_network(config)

    @classmethod
    def default_config(cls) -> ConfigDict:
        config = super().default_config()
        config.update(model=parts.DEFAULTS, probe=probes.DEFAULTS, loss="mse", keep_best="min:note_mse")
        return config

    def loss(
        self,
        variables: Variables,
        batch: Arrays,
        constants: Arrays,
        keys: Key[Array, " batch"],
        progress: Float[Array, ""],
    ) -> Loss:
        chord = mix(batch, constants)
        result = self.decompose(variables, chord, keys, progress)
        if self.config.loss == "mse":
            error = floor_db(jnp.maximum(result.mixture, SILENCE_DB), MEL.depth_db) - chord.db
        else:
            # A bin at the input's floor only says that the truth is no louder.
            floor = chord.db.max((1, 2), keepdims=True) - MEL.depth_db
            error = jnp.maximum(result.mixture, SILENCE_DB) - chord.db
            error = jnp.where(chord.db < floor + 0.1, jnp.maximum(error, 0), error)
        metrics = {} if result.slots.active is None else {"slots_used": result.slots.active.sum(1)}
        return Loss((error**2).mean((1, 2)), metrics)

    def score(
        self, variables: Variables, batch: Arrays, constants: Arrays, keys: Key[Array, " batch"]
    ) -> Arrays:
        result, scores = self.compare(variables, batch, constants, keys)
        matched = jnp.take_along_axis(result.slots.vectors, scores["slot"][..., None], 1)
        kept = (*DISCOVERY_SCORES, "present", "pitch", "instrument")
        return {"features": matched, **{name: scores[name] for name in kept}}

    def evaluate(self, run: "Evaluator", split: str) -> dict[str, float]:
        chords = run(self.score, split)
        scores = {name: float(chords[name].mean()) for name in DISCOVERY_SCORES}
        if probes.wanted(self.config, run):
            scores["chord_accuracy"] = probes.slot_accuracy(
                run(self.score, "train", limit=0), chords, self.config
            )
        return scores
