"""What the family's tasks share: chords mixed on the device from a bank of notes, and the scores of slots."""

import functools
from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING, Any, NamedTuple, cast

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int, Key
from ml_collections import ConfigDict

from jaxslots.data import catalogue
from jaxslots.dsp.spectrogram import floor_db
from jaxslots.errors import JaxslotsError
from jaxslots.inference.model import Arrays, Variables
from jaxslots.metrics.notes import pairwise_iou, pairwise_mse
from jaxslots.models.built_in_task import BuiltInTask, FamilyModel
from jaxslots.models.musicslots.base import Chord, Decomposition, MusicSlots
from jaxslots.models.musicslots.inference import ChordModel
from jaxslots.music.bank import MEL
from jaxslots.music.names import pitch_name
from jaxslots.nn import match
from jaxslots.training.task import Evaluator

if TYPE_CHECKING:
    from matplotlib.figure import Figure

    from jaxslots.data.chords.chord_builder import ChordBuilder

DISCOVERY_SCORES = ("note_mse", "miou", "note_mse_of_true_notes")


class Labels(NamedTuple):
    """The true notes of a batch of chords."""

    present: Bool[Array, "batch notes"]  # False for padding.
    pitch: Int[Array, "batch notes"]
    instrument: Int[Array, "batch notes"]


def note_waveforms(batch: Arrays, constants: Arrays) -> Float[Array, "batch notes samples"]:
    """Silence where a chord has fewer notes."""
    return constants["waveforms"][batch["notes"]] * (batch["notes"] >= 0)[..., None]


def mix(batch: Arrays, constants: Arrays) -> Chord:
    """A batch's chords, summed from the bank's notes."""
    waveform = functools.reduce(jnp.add, jnp.unstack(note_waveforms(batch, constants), axis=1))
    return Chord(MEL(waveform), waveform)


def labels(batch: Arrays, constants: Arrays) -> Labels:
    """The pitch and instrument of each note in a batch."""
    rows = batch["notes"]
    return Labels(rows >= 0, constants["pitch"][rows], constants["instrument"][rows])


class ChordTask(BuiltInTask[FamilyModel]):
    """An example is a chord, as rows of the note bank, which the devices hold in `constants`."""

    def __init__(self, config: ConfigDict) -> None:
        super().__init__(config)
        self._split = functools.cache(lambda name: self.dataset.split(name))

    @functools.cached_property
    def dataset(self) -> "ChordBuilder":
        """The builder of the chords that `config.data` names."""
        return cast("ChordBuilder", catalogue.open_dataset(self.config.data))

    def prepare(self) -> str:
        return self.dataset.fingerprint

    def example_shapes(self) -> dict[str, jax.ShapeDtypeStruct]:
        return {"notes": jax.ShapeDtypeStruct((self.dataset.most_notes,), np.int32)}

    def examples(self, split: str) -> Sequence[Mapping[str, np.ndarray]]:
        return self._split(split)

    def constants(self) -> Arrays:
        bank = self.dataset.bank
        return {"waveforms": bank.waveforms, "pitch": bank.pitch, "instrument": bank.instrument}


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
        result: Any = self.network.apply(variables, chord, keys)
        notes = MEL(note_waveforms(batch, constants))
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
            model = self.config.model
            rows = MEL.bands // (model.strides[0] ** 4 if model.encoder == "conv" else 2)
            picture["attention"] = attention.reshape(*attention.shape[:2], rows, -1)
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
