"""Note discovery. The loss sees the mixed chord and nothing else: no label and no isolated note."""

import functools
from typing import Any

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, Key

from jaxslots.dsp.spectrogram import SILENCE_DB, floor_db
from jaxslots.inference.model import Arrays, Variables
from jaxslots.models.musicslots import probes, remixing
from jaxslots.models.musicslots.base import Chord, MusicSlots, censored_error, chord_floor
from jaxslots.models.musicslots.chord_task import DISCOVERY_SCORES, SlotTask, mix
from jaxslots.models.musicslots.inference import MUSICSLOTS
from jaxslots.models.musicslots.selection import SelectiveMusicSlots, add_slots
from jaxslots.music.bank import MEL
from jaxslots.training.task import Evaluator, Loss


class MusicSlotsTask(SlotTask, name="musicslots"):
    """Trains the slots' spectrograms to add up to the chord's."""

    architecture = MUSICSLOTS

    def loss(
        self,
        variables: Variables,
        batch: Arrays,
        constants: Arrays,
        keys: Key[Array, " batch"],
        progress: Float[Array, ""],
    ) -> Loss:
        chord = mix(batch, constants)
        result: Any = self.network.apply(variables, chord, keys, progress)
        if isinstance(self.network, SelectiveMusicSlots):
            mixture = add_slots(result.spectrograms, self.network.exponent(progress))
        else:
            mixture = jnp.maximum(result.mixture, SILENCE_DB)
        if self.config.loss == "mse":
            error = floor_db(mixture, MEL.depth_db) - chord.db
        else:
            error = censored_error(mixture, chord.db)
        metrics = {} if result.slots.active is None else {"slots_used": result.slots.active.sum(1)}
        loss = (error**2).mean((1, 2))
        if self.config.level_penalty:
            # Where a louder note hides a slot, the error says nothing about it, and it would stay too loud.
            levels = jax.nn.relu(result.spectrograms - chord_floor(chord.db)[:, None]).mean((2, 3)).sum(1)
            loss += self.config.level_penalty * levels
        if self.config.remix_weight:
            started = progress > 2 * self.config.model.select_from
            remixed = functools.partial(self._remixed_error, variables, result, keys, progress)
            metrics["remixed"] = jax.lax.cond(started, remixed, lambda: jnp.zeros_like(loss))
            loss += self.config.remix_weight * metrics["remixed"]
        return Loss(loss, metrics)

    def _remixed_error(
        self, variables: Variables, result: Any, keys: Key[Array, " batch"], progress: Float[Array, ""]
    ) -> Float[Array, " batch"]:
        """Of one new chord for every two of the batch."""
        draws, starts = jax.vmap(jax.random.split, out_axes=1)(keys[::2])
        chord, notes, present = remixing.remix(result.spectrograms, result.slots.active, draws)
        proposed: Any = self.network.apply(variables, Chord(chord), starts, method=MusicSlots.__call__)
        errors = remixing.matched_error(chord, notes, present, proposed.spectrograms, progress)
        return errors.repeat(2)[: len(keys)]

    def score(
        self, variables: Variables, batch: Arrays, constants: Arrays, keys: Key[Array, " batch"]
    ) -> Arrays:
        result, scores = self.compare(variables, batch, constants, keys)
        matched = jnp.take_along_axis(result.slots.vectors, scores["slot"][..., None], 1)
        kept = (*DISCOVERY_SCORES, "present", "pitch", "instrument")
        return {"features": matched, **{name: scores[name] for name in kept}}

    def evaluate(self, run: Evaluator, split: str) -> dict[str, float]:
        chords = run(self.score, split)
        scores = {name: float(chords[name].mean()) for name in DISCOVERY_SCORES}
        if probes.wanted(self.config, run):
            scores["chord_accuracy"] = probes.slot_accuracy(
                run(self.score, "train", limit=0), chords, self.config
            )
        return scores
