"""Taking a recording of a chord apart with a trained model."""

import dataclasses
import functools
import re
from collections.abc import Callable
from pathlib import Path
from typing import TYPE_CHECKING

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Float

from jaxslots.dsp.onset import find_onset
from jaxslots.dsp.spectrogram import SILENCE_DB
from jaxslots.dsp.tonality import is_pitched
from jaxslots.errors import JaxslotsError
from jaxslots.inference import stems
from jaxslots.inference.model import Variables
from jaxslots.inference.mono import read_mono
from jaxslots.io import audio as audio_io
from jaxslots.io import display, files, saving
from jaxslots.io.buffer import cut
from jaxslots.io.encoder import Encoding
from jaxslots.models.architecture import Architecture, NetworkModel
from jaxslots.models.musicslots import naming, networks, settings
from jaxslots.models.musicslots.base import Chord, Decomposition, MusicSlots
from jaxslots.models.musicslots.naming import Note
from jaxslots.models.musicslots.note_audio import split_notes
from jaxslots.music.bank import FLUIDR3, MEL, ONSET, NoteBank
from jaxslots.music.names import pitch_name

if TYPE_CHECKING:
    from matplotlib.figure import Figure


NOTE_NAME = r"note-\d+"  # Of a note's sound file, less its extension.

_BATCH = 32
_PLAYED_SECONDS = 8
# A model trained on the paper's chords knows their level only, so it is given a recording at several peaks
# around theirs, and the one that it reconstructs best is kept.
_TRIAL_PEAKS_DB = np.arange(6.0, 27.0, 1.5, dtype=np.float32)


@dataclasses.dataclass(frozen=True)
class ChordNotes:
    """A chord's notes from low to high, with the sound and the spectrogram of each."""

    notes: tuple[Note, ...]
    onset: float  # In seconds.
    sample_rate: int
    chord_spectrogram: Float[np.ndarray, "freq time"] = dataclasses.field(repr=False)
    spectrograms: Float[np.ndarray, "notes freq time"] = dataclasses.field(repr=False)
    _recording: audio_io.Recording = dataclasses.field(repr=False)

    @functools.cached_property
    def audio(self) -> Float[np.ndarray, "notes samples channels"]:
        """The notes' sounds, which sum to the recording."""
        return stems.whole(self._stems())

    def _stems(self) -> stems.Stems:
        start, pitches = self.onset - ONSET / MEL.rate, [note.pitch for note in self.notes]
        names = [f"note-{number + 1}" for number in range(len(pitches))]
        return stems.Stems(
            names, self._recording.shape, split_notes(self._recording, start, pitches, self.spectrograms)
        )

    def figure(self) -> "Figure":
        """The spectrograms of the chord and of each note, side by side."""
        from jaxslots.models.musicslots.figures import panels

        titles = [f"{note.instrument} {pitch_name(note.pitch)}" for note in self.notes]
        row = [("chord", self.chord_spectrogram), *zip(titles, self.spectrograms, strict=True)]
        return panels([row], self.onset - ONSET / MEL.rate)

    def _repr_html_(self) -> str:
        rate, seconds = self.sample_rate, len(self._recording.samples) / self.sample_rate
        first = max(round((self.onset - ONSET / MEL.rate) * rate), 0)
        chord = audio_io.Audio(self._recording.samples[first : first + _PLAYED_SECONDS * rate], rate)
        excerpt = dataclasses.replace(self, onset=self.onset - first / rate, _recording=chord)
        names = [f"{note.instrument} {pitch_name(note.pitch)}" for note in self.notes]
        clips = [("chord", chord.mono(display.RATE))] + [
            (f"{name} ({note.confidence:.0%} sure)", audio_io.Audio(sound, rate).mono(display.RATE))
            for name, note, sound in zip(names, self.notes, excerpt.audio, strict=True)
        ]
        title = ", ".join(names) or "No notes"
        return display.page(title, self.figure(), clips, seconds=seconds, start=first / rate)

    def save(
        self, folder: files.PathLike, *, format: str = "wav", bits: int | None = None, overwrite: bool = False
    ) -> None:
        """Writes notes.json, note-1.wav and so on, and slots.png, in place of any earlier result there.

        `format` and `bits` are as for stems. A file that would be lost is kept as NAME.~1~, unless `overwrite` is set.
        """
        encoding, target = Encoding(format, bits), files.local(folder)
        with saving.saved_folder(target, overwrite, re.compile(rf"{NOTE_NAME}\.{format}")) as staging:
            self.write(staging, encoding, str(target))

    def write(self, empty_folder: Path, encoding: Encoding, label: str) -> None:
        """Writes the files of `save`, not atomically. `label` is for warnings."""
        names = stems.write(self._stems(), empty_folder, encoding, label)
        entries = [
            {**dataclasses.asdict(note), "name": pitch_name(note.pitch), "audio": name}
            for note, name in zip(self.notes, names, strict=True)
        ]
        self.figure().savefig(empty_folder / "slots.png")
        files.write_json(empty_folder / "notes.json", {"onset": self.onset, "notes": entries})


class ChordModel(NetworkModel):
    """A trained model with slots, such as the shipped `chords`."""

    network: MusicSlots

    @functools.cached_property
    def _run(self) -> Callable[[Variables, Chord], tuple[Decomposition, np.ndarray, np.ndarray]]:
        def run(variables: Variables, chord: Chord) -> tuple[Decomposition, jax.Array, jax.Array]:
            # One key for all, so that a chord's result does not depend on its place in a batch.
            keys = jnp.broadcast_to(jax.random.key(self.config.seed), (len(chord.db),))
            result = networks.decompose(self.network, variables, chord, keys)
            return result, result.floored, result.mixture

        compiled = jax.jit(run)
        return lambda variables, chord: jax.device_get(compiled(variables, chord))

    def decompose_spectrograms(
        self, db: Float[np.ndarray, "batch 128 32"]
    ) -> Float[np.ndarray, "batch slots 128 32"]:
        """The slots of the paper's mel spectrograms, in decibels, floored 80 dB under each chord's loudest slot."""
        db = np.asarray(db)
        if db.shape[1:] != (MEL.bands, MEL.frames) or db.dtype.kind not in "fiu":
            raise JaxslotsError(
                f"spectrograms must be numbers of shape [batch, 128, 32], not {list(db.shape)}"
            )
        if not np.isfinite(db).all():
            raise JaxslotsError("some values of the spectrograms are not finite")
        slots = np.empty((len(db), self.config.model.slots, *db.shape[1:]), np.float32)
        size = min(_BATCH, 1 << max(len(db) - 1, 0).bit_length())
        for start in range(0, len(db), size):
            part = db[start : start + size].astype(np.float32)
            padded = np.pad(part, ((0, size - len(part)), (0, 0), (0, 0)), mode="edge")
            _, floored, _ = self._run(self.variables, Chord(jnp.asarray(padded)))
            slots[start : start + size] = floored[: len(part)]
        return slots

    def decompose(self, audio: audio_io.AudioLike) -> ChordNotes:
        """The notes of the first loud chord in a file or in `(samples, sample_rate)`, judged from its first second."""
        recording = audio_io.spool(audio)
        mono = read_mono(recording, MEL.rate)
        onset = find_onset(mono, MEL.rate)
        clip = cut(mono, onset - ONSET, MEL.samples)
        peak = float(np.abs(clip).max())
        notes: list[naming.Found] = []
        db, slots = np.full((MEL.bands, MEL.frames), SILENCE_DB), np.zeros((0, MEL.bands, MEL.frames))
        # The networks were trained on chords alone, and would find one in noise or in what is left of a constant.
        if mono.peak and peak > 1e-6 * mono.peak and is_pitched(clip / peak):
            db = np.asarray(_mel(clip / peak))
            notes, slots = self._name_notes(db, clip / peak)
            notes.sort(key=lambda found: found.note.pitch)
            db, slots = (
                values + 20 * np.log10(peak) for values in (db, slots[[found.slot for found in notes]])
            )
        # The caller's array may change before the sounds are cut out of it.
        if isinstance(recording, audio_io.Audio):
            recording = audio_io.Audio(recording.samples.copy(), recording.rate, recording.layout)
        return ChordNotes(
            tuple(found.note for found in notes), onset / MEL.rate, recording.rate, db, slots, recording
        )

    def _name_notes(
        self, db: Float[np.ndarray, "freq time"], clip: Float[np.ndarray, " samples"]
    ) -> tuple[list[naming.Found], Float[np.ndarray, "slots freq time"]]:
        if self.network.level_invariant:
            result, slots, _ = self._run(
                self.variables, Chord(jnp.asarray(db[None]), jnp.asarray(clip[None]))
            )
            return naming.read_names(jax.tree.map(lambda values: values[0], result.slots)), slots[0]
        gains = (_TRIAL_PEAKS_DB - db.max())[:, None, None]
        _, slots, mixtures = self._run(self.variables, Chord(jnp.asarray(db + gains)))
        best = ((np.maximum(mixtures - gains, db.min()) - db) ** 2).mean((1, 2)).argmin()
        return naming.nearest_names(slots[best], self._bank), slots[best] - gains[best]

    @functools.cached_property
    def _bank(self) -> NoteBank:
        return NoteBank.load(self.config.data.bank or FLUIDR3)


_mel = jax.jit(MEL)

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
# The baselines have no slots, and so no method of inference.
AUTOENCODER = Architecture(
    settings.autoencoder_defaults, settings.check_autoencoder, networks.make_autoencoder, networks.init
)
SUPERVISED_CNN = Architecture(
    settings.baseline_defaults, settings.check_baseline, networks.make_classifier, networks.init
)
