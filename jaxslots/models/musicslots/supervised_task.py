"""The task behind the shipped `chords` model: slots that name their notes, trained with labels."""

import functools
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import optax
from jaxtyping import Array, Float, Key

from jaxslots.data.chords import chord_effects
from jaxslots.devices.batchwise import batchwise, map_rows
from jaxslots.inference.model import Arrays, Variables
from jaxslots.metrics.notes import detection
from jaxslots.models.musicslots.base import Chord
from jaxslots.models.musicslots.chord_task import DISCOVERY_SCORES, SlotTask, labels, note_waveforms
from jaxslots.models.musicslots.inference import NAMED_SLOTS
from jaxslots.music.bank import MEL, UNNAMED
from jaxslots.music.names import NAMED_INSTRUMENTS, PIANO_PITCHES
from jaxslots.training.task import Evaluator, Loss

_MEL_ONLY_SHARE = 0.1
_AUDIBLE_DB = 60.0
_INSTRUMENT_WEIGHT, _SPECTROGRAM_WEIGHT = 0.3, 0.01


class NamedSlotsTask(SlotTask, name="named_slots"):
    """Trains on augmented chords, with losses on pitches, instruments and one note's spectrogram."""

    architecture = NAMED_SLOTS

    def constants(self) -> Arrays:
        names = [name if name in NAMED_INSTRUMENTS else "other" for name in self.dataset.bank.instruments]
        classes = np.array([*map(NAMED_INSTRUMENTS.index, names), UNNAMED], np.int32)
        return {**super().constants(), **chord_effects.tables(MEL.samples), "classes": classes}

    def loss(
        self,
        variables: Variables,
        batch: Arrays,
        constants: Arrays,
        keys: Key[Array, " batch"],
        progress: Float[Array, ""],
    ) -> Loss:
        truth = labels(batch, constants)
        room_keys, drop_keys = jax.vmap(jax.random.split, out_axes=1)(keys)
        recorded = functools.partial(map_rows, functools.partial(chord_effects.recorded, constants))
        waveform, first = batchwise(recorded, room_keys, note_waveforms(batch, constants))
        mel_only = jax.vmap(lambda key: jax.random.bernoulli(key, _MEL_ONLY_SHARE, (1,)))(drop_keys)
        chord = Chord(MEL(waveform), jnp.where(mel_only, 0, waveform))
        result: Any = self.network.apply(variables, chord, keys, progress)
        slots, key_index = result.slots, truth.pitch - PIANO_PITCHES[0]

        played = jax.nn.one_hot(key_index, len(PIANO_PITCHES)) * truth.present[..., None]
        pitch = optax.sigmoid_binary_cross_entropy(slots.presence_logits, played.max(1)).sum(1)
        # Zero for a note of an unnamed instrument.
        classes = jax.nn.one_hot(constants["classes"][truth.instrument], len(NAMED_INSTRUMENTS))
        instrument = -(played @ jax.nn.log_softmax(slots.instrument_logits) * classes).sum((1, 2))

        # Notes come in random order, so the first is a fair sample, and spares five spectrograms in six.
        bound = slots.choice == key_index[:, :1]
        floor = chord.db.max((1, 2), keepdims=True) - _AUDIBLE_DB
        target, found = jnp.maximum(MEL(first), floor), (result.spectrograms * bound[..., None, None]).sum(1)
        error = jnp.where(target > floor, found - target, jnp.maximum(found - floor, 0))
        # Loud bins decide what a note's audio sounds like.
        loudness = 0.3 + 2 * (target - floor) / _AUDIBLE_DB
        spectrogram = (loudness * error**2).mean((1, 2)) * bound.any(1)

        value = pitch + _INSTRUMENT_WEIGHT * instrument + _SPECTROGRAM_WEIGHT * spectrogram
        return Loss(
            value, {"pitch_loss": pitch, "instrument_loss": instrument, "spectrogram_loss": spectrogram}
        )

    def score(
        self, variables: Variables, batch: Arrays, constants: Arrays, keys: Key[Array, " batch"]
    ) -> Arrays:
        result, scores = self.compare(variables, batch, constants, keys)
        slots, size = result.slots, len(PIANO_PITCHES)
        assert slots.active is not None and slots.instrument_logits is not None
        played = (
            jax.nn.one_hot(scores["pitch"] - PIANO_PITCHES[0], size, dtype=bool)
            & scores["present"][..., None]
        )
        return {
            **{name: scores[name] for name in DISCOVERY_SCORES},
            "true": played.any(1),
            "found": (jax.nn.one_hot(slots.choice, size, dtype=bool) & slots.active[..., None]).any(1),
            "true_class": jnp.where(
                played, constants["classes"][scores["instrument"]][..., None], UNNAMED
            ).max(1),
            "found_class": slots.instrument_logits.argmax(-1),
        }

    def evaluate(self, run: Evaluator, split: str) -> dict[str, float]:
        chords = run(self.score, split)
        pitches = detection(chords["true"], chords["found"])
        named = chords["found"] & (chords["true_class"] != UNNAMED)
        return {
            **{f"pitch_{name}": value for name, value in pitches._asdict().items()},
            "instrument_accuracy": detection(named, chords["found_class"] == chords["true_class"]).recall,
            **{name: float(chords[name].mean()) for name in DISCOVERY_SCORES},
        }
