"""Scoring and figures for any network that takes a chord apart into slots."""

from typing import TYPE_CHECKING

import jax.numpy as jnp
from jaxtyping import Array, Key

from jaxslots.dsp.spectrogram import floor_db
from jaxslots.errors import JaxslotsError
from jaxslots.inference.model import Arrays, Variables
from jaxslots.metrics.notes import pairwise_iou, pairwise_mse
from jaxslots.models.musicslots.base import Decomposition, MusicSlots
from jaxslots.models.musicslots.chord_task import ChordTask, labels, mix, note_waveforms
from jaxslots.models.musicslots.inference import ChordModel
from jaxslots.models.musicslots.networks import decompose, token_rows
from jaxslots.music.bank import MEL
from jaxslots.music.names import pitch_name
from jaxslots.nn import match
from jaxslots.training.task import Evaluator

if TYPE_CHECKING:
    from matplotlib.figure import Figure


class SlotTask(ChordTask[ChordModel]):
    """Scores slots against a chord's true notes, and draws them. A subclass adds the loss."""

    network: MusicSlots

    def prepare(self) -> str:
        if self.config.model.slots < self.dataset.most_notes:
            raise JaxslotsError(
                f"model.slots must be at least {self.dataset.most_notes}, the most notes in a chord"
            )
        return super().prepare()

    def compare(
        self, variables: Variables, batch: Arrays, constants: Arrays, keys: Key[Array, " batch"]
    ) -> tuple[Decomposition, Arrays]:
        """The official scores. Each has an optimal matching of its own; "slot" is the one for the MSE."""
        chord, truth = mix(batch, constants), labels(batch, constants)
        result, notes = decompose(self.network, variables, chord, keys), MEL(note_waveforms(batch, constants))
        mse, iou = pairwise_mse(notes, result.floored), pairwise_iou(notes, result.floored)
        scores = {"slot": match(mse, truth.present), "chord": chord.db, "notes": notes, **truth._asdict()}
        for name, pairs, slot in (
            ("note_mse", mse, scores["slot"]),
            ("miou", iou, match(-iou, truth.present)),
        ):
            scores[name] = jnp.take_along_axis(pairs, slot[..., None], 2)[..., 0].mean(1, where=truth.present)
        # What the true notes would score as slots, under the one floor that slots share.
        shared = floor_db(notes, MEL.depth_db, axes=3)
        scores["note_mse_of_true_notes"] = ((shared - notes) ** 2).mean((2, 3)).mean(1, where=truth.present)
        return result, scores

    def _picture(
        self, variables: Variables, batch: Arrays, constants: Arrays, keys: Key[Array, " batch"]
    ) -> Arrays:
        result, scores = self.compare(variables, batch, constants, keys)
        picture = {**scores, "slots": result.floored, "mixture": result.mixture}
        if (attention := result.slots.attention) is not None:
            picture["attention"] = attention.reshape(*attention.shape[:2], token_rows(self.config), -1)
        return picture

    def figures(self, run: Evaluator) -> dict[str, "Figure"]:
        from jaxslots.models.musicslots import figures

        chords = run(self._picture, "validation", limit=8)
        chord = {name: values[chords["present"].sum(1).argmax()] for name, values in chords.items()}
        instruments = (*self.dataset.bank.instruments, "unnamed")
        notes = {
            int(chord["slot"][i]): (
                f"{instruments[chord['instrument'][i]]} {pitch_name(chord['pitch'][i])}",
                chord["notes"][i],
            )
            for i in chord["present"].nonzero()[0]
        }
        drawn = (chord["chord"], chord["mixture"], chord["slots"], notes, chord.get("attention"))
        return {"slots": figures.slots_against_notes(*drawn)}


DISCOVERY_SCORES = ("note_mse", "miou", "note_mse_of_true_notes")
