"""Taking a recording of a chord apart with a trained model."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Real

from jaxslots.devices.batchwise import batchwise
from jaxslots.dsp.spectrogram import SILENCE_DB
from jaxslots.dsp.tonality import is_pitched
from jaxslots.errors import JaxslotsError
from jaxslots.inference.batcher import locked_property
from jaxslots.inference.model import Variables
from jaxslots.inference.mono import read_mono
from jaxslots.inference.onset import find_onset
from jaxslots.inference.programs import Program, fetch
from jaxslots.io import audio as audio_io
from jaxslots.io import files
from jaxslots.io.buffer import cut
from jaxslots.models.architecture import Architecture, NetworkModel
from jaxslots.models.musicslots import naming, networks, settings
from jaxslots.models.musicslots.base import Chord, MusicSlots
from jaxslots.models.musicslots.chord_notes import ChordNotes
from jaxslots.models.musicslots.naming import KnownNotes, Names
from jaxslots.music.bank import FLUIDR3, MEL, ONSET, NoteBank
from jaxslots.music.names import NAMED_INSTRUMENTS

_BATCH = 32
# A model trained on the paper's chords knows their level only, so it is given a recording at several peaks
# around theirs, and the one that it reconstructs best is kept.
_TRIAL_PEAKS_DB = np.arange(6.0, 27.0, 1.5, dtype=np.float32)


class ChordOutputs(NamedTuple):
    """What `apply` returns for a model with slots. The logits are None unless it was trained to name its notes."""

    slots: Float[Array, "batch clips slots dim"]
    spectrograms: Float[Array, "batch clips slots 128 32"]  # As `decompose_spectrograms` gives them.
    pitch_logits: Float[Array, "batch clips 88"] | None  # That each key from A0 up is played.
    instrument_logits: Float[Array, "batch clips 88 instruments"] | None


class ClipModel(NetworkModel):
    """A model of one chord. `apply` cuts a waveform into clips of 16,384 samples, and pads the last with zeros.

    The network was trained on chords that start 1,451 samples into their clip.
    """

    sample_rate = MEL.rate

    def forward(self, variables: Variables, sound: Float[Array, "batch samples"]) -> Any:
        clips = jnp.pad(sound, ((0, 0), (0, -sound.shape[1] % MEL.samples))).reshape(-1, MEL.samples)
        outputs = batchwise(
            lambda variables, clips: self._outputs(self._predict(variables, Chord(MEL(clips), clips))),
            clips,
            shared=(variables,),
        )
        return jax.tree.map(lambda rows: rows.reshape(len(sound), -1, *rows.shape[1:]), outputs)

    def _predict(self, variables: Variables, chord: Chord) -> Any:
        # One key for all, so that a chord's result does not depend on its place in a batch.
        keys = jnp.broadcast_to(jax.random.key(self.config.seed), (len(chord.db),))
        return self.network.apply(variables, chord, keys)

    def _outputs(self, result: Any) -> Any:
        """A baseline's results have their names already."""
        return result


class ChordModel(ClipModel):
    """A trained model with slots, such as the shipped `chords`."""

    network: MusicSlots

    def decompose_spectrograms(
        self, db: Real[np.ndarray | Array, "batch 128 32"]
    ) -> Float[np.ndarray | Array, "batch slots 128 32"]:
        """The slots of the paper's mel spectrograms, in decibels, floored 80 dB under each chord's loudest slot.

        It works under `jit`, `vmap` and `grad`.
        """
        is_traced = isinstance(db, jax.core.Tracer)
        db = db if is_traced else np.asarray(db)
        if db.shape[1:] != (MEL.bands, MEL.frames) or not jnp.isdtype(
            db.dtype, ("real floating", "integral")
        ):
            raise JaxslotsError(
                f"spectrograms must be numbers of shape [batch, 128, 32], not {list(db.shape)}"
            )
        if is_traced:
            return self._floored(self.variables, db.astype(np.float32))
        assert isinstance(db, np.ndarray)
        if not np.isfinite(db).all():
            raise JaxslotsError("some values of the spectrograms are not finite")
        slots = np.empty((len(db), self.config.model.slots, *db.shape[1:]), np.float32)
        size = min(_BATCH, 1 << (len(db) - 1).bit_length())  # Few sizes, so that few programs are compiled.
        with jax.core.eval_context():  # The caller may be tracing something else.
            for start in range(0, len(db), size):
                found = self._floored(self.variables, cut(db, start, size).astype(np.float32))
                slots[start : start + size] = fetch(found)[: len(db) - start]
        return slots

    def decompose(self, audio: audio_io.AudioLike) -> ChordNotes:
        """The notes of the first loud chord in a file or in `(samples, sample_rate)`, judged from its first second."""
        recording = audio_io.spool(audio)
        mono = read_mono(recording, MEL.rate)
        onset = find_onset(mono, MEL.rate)
        clip = cut(mono, onset - ONSET, MEL.samples)
        peak = float(np.abs(clip).max())
        notes: dict[int, naming.Note] = {}
        db, slots = np.full((MEL.bands, MEL.frames), SILENCE_DB), np.zeros((0, MEL.bands, MEL.frames))
        # The networks were trained on chords alone, and would find one in noise or in what is left of a constant.
        if mono.peak and peak > 1e-6 * mono.peak:
            known, instruments = self._known_notes
            db, slots, names = fetch(self._name_notes(self.weights.on_device(), known, clip / peak))
            notes, gain = names.notes(instruments), 20 * np.log10(peak)
            db, slots = db + gain, slots[list(notes)] + gain
        # The caller's array may change before the sounds are cut out of it.
        if isinstance(recording, audio_io.Audio):
            recording = audio_io.Audio(recording.samples.copy(), recording.rate, recording.layout)
        return ChordNotes(tuple(notes.values()), onset / MEL.rate, recording.rate, db, slots, recording)

    def _outputs(self, result: Any) -> ChordOutputs:
        slots = result.slots
        return ChordOutputs(slots.vectors, result.floored, slots.presence_logits, slots.instrument_logits)

    @locked_property
    def _floored(self) -> Callable[[Variables, Any], Array]:
        """Unlike a `Program`, it can be traced."""
        return jax.jit(lambda variables, db: self._predict(variables, Chord(db)).floored)

    @locked_property
    def _name_notes(self) -> Program:
        def name_notes(
            variables: Variables, known: KnownNotes | None, clip: Float[Array, " samples"]
        ) -> tuple[Float[Array, "freq time"], Float[Array, "slots freq time"], Names]:
            db = MEL(clip)
            if known is None:
                result = self._predict(variables, Chord(db[None], clip[None]))
                slots = result.floored[0]
                names = naming.read_names(jax.tree.map(lambda rows: rows[0], result.slots))
            else:
                gains = (_TRIAL_PEAKS_DB - db.max())[:, None, None]
                result = self._predict(variables, Chord(db + gains))
                best = ((jnp.maximum(result.mixture - gains, db.min()) - db) ** 2).mean((1, 2)).argmin()
                slots = result.floored[best] - gains[best]
                names = naming.nearest_names(slots, known)
            return db, slots, names._replace(is_note=names.is_note & is_pitched(clip))

        return Program(name_notes, compile_quickly=True)

    @locked_property
    def _known_notes(self) -> tuple[KnownNotes | None, tuple[str, ...]]:
        """The notes that slots are named after, if the model does not name them; and the instruments' names."""
        if self.network.level_invariant:
            return None, NAMED_INSTRUMENTS
        if files.is_remote(folder := self.config.data.bank or FLUIDR3):  # A stranger's weights may name it.
            raise JaxslotsError(
                f"to name notes, export the model with data.bank set to a local copy of {folder}"
            )
        bank = NoteBank.load(folder)
        names = map(jnp.asarray, (bank.pitch, bank.instrument))
        return KnownNotes(_note_shapes(bank.waveforms), *names), bank.instruments


@Program
def _note_shapes(waveforms: Float[Array, "notes samples"]) -> Float[Array, "notes cells"]:
    return naming.shapes(MEL(waveforms))


MUSICSLOTS = Architecture(
    settings.musicslots_defaults,
    settings.check_musicslots,
    networks.make_musicslots,
    networks.init,
    ChordModel,
)
NAMED_SLOTS = Architecture(
    settings.named_slots_defaults,
    settings.check_named_slots,
    networks.make_named_slots,
    networks.init,
    ChordModel,
)
AUTOENCODER = Architecture(
    settings.autoencoder_defaults,
    settings.check_autoencoder,
    networks.make_autoencoder,
    networks.init,
    ClipModel,
)
SUPERVISED_CNN = Architecture(
    settings.baseline_defaults, settings.check_baseline, networks.make_classifier, networks.init, ClipModel
)
