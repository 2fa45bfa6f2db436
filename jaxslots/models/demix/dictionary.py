"""A dictionary of note spectra, and the notes that it finds in a recording."""

import functools
from collections.abc import Mapping, Sequence

import jax
import numpy as np
import scipy.ndimage
from jaxtyping import Array, Float

from jaxslots.audio.chunking import apply_in_chunks, cut
from jaxslots.data.note_recordings import read_notes
from jaxslots.inference.batcher import Batcher
from jaxslots.inference.mono import read_mono
from jaxslots.io import audio as audio_io
from jaxslots.io import files
from jaxslots.io.buffer import Buffer, Signal, iter_blocks
from jaxslots.models.demix import spectra
from jaxslots.models.demix.decomposition import Demixer
from jaxslots.models.demix.spectra import FrontEnd, Spectrogram
from jaxslots.music import note_table
from jaxslots.music.instruments import DRUMS, NO_INSTRUMENT, find_class
from jaxslots.music.names import PIANO_PITCHES
from jaxslots.music.note_table import NoteTable
from jaxslots.music.rolls import KEYS, LOWEST, SECTION, Roll, detect_notes
from jaxslots.music.synthesis.sampler import Wave
from jaxslots.music.transcription import Transcription, check_threshold

Takes = Mapping[int, Sequence[Wave]]  # Of each pitch, from their onsets.
Templates = Float[np.ndarray, "kinds*keys bands"]

_NOTE_SECONDS, _ATTACK_SECONDS, _FARTHEST_SEMITONES = 1.0, 0.06, 3
_CHUNK_FRAMES, _MARGIN_FRAMES = 256, 4
# Against the loudest key nearby.
_RISE, _SOUNDING = 0.15, 0.07
_RISE_SECONDS, _NEARBY_SECONDS, _QUIETEST = 0.032, 2.0, 0.05


def make_templates(front: FrontEnd, takes: Takes, attacks: bool) -> Templates:
    """Each key's mean spectrum, of unit norm; with `attacks`, one of its attack and one of its decay."""
    frames, split = (round(seconds * front.frame_rate) for seconds in (_NOTE_SECONDS, _ATTACK_SECONDS))
    parts = (slice(split), slice(split, frames)) if attacks else (slice(frames),)
    templates, spectrogram = np.zeros((len(parts), KEYS, front.filters.shape[1]), np.float32), jax.jit(front)
    for pitch, waves in takes.items():
        for wave in waves:
            note = np.asarray(
                spectrogram(cut(wave, -front.overhang, frames * front.hop + 2 * front.overhang))
            )
            templates[:, pitch - LOWEST] += _unit(np.stack([note[part].mean(0) for part in parts]))
    return _unit(templates).reshape(-1, templates.shape[-1])


def _unit(spectra: Float[np.ndarray, "*rows bands"]) -> Float[np.ndarray, "*rows bands"]:
    return spectra / (np.linalg.norm(spectra, axis=-1, keepdims=True) + 1e-12)


def demix(
    demixer: Demixer, templates: Templates, spectrogram: Spectrogram
) -> Float[Array, "*batch time keys"]:
    """How strongly each key sounds, by all of its templates."""
    return (
        demixer(jax.numpy.asarray(templates), spectrogram).reshape(*spectrogram.shape[:-1], -1, KEYS).sum(-2)
    )


class Dictionary:
    """A transcriber that decomposes a spectrogram into fixed note spectra. `jaxslots.load_dictionary` returns one."""

    def __init__(self, front: FrontEnd, templates: Templates, demixer: Demixer, instrument: int = 0) -> None:
        self._front, self._instrument = front, instrument
        self._demix = Batcher(functools.partial(demix, demixer), templates)

    @classmethod
    def read(cls, folder: files.PathLike) -> "Dictionary":
        """A key in a small gap between recorded ones gets the nearest, retuned. The folder may name the instrument."""
        front, takes = spectra.FAST, read_notes(folder, spectra.FAST.rate)
        for pitch, near in {p: min(takes, key=lambda near: abs(near - p)) for p in PIANO_PITCHES}.items():
            if min(takes) < pitch < max(takes) and 0 < abs(pitch - near) <= _FARTHEST_SEMITONES:
                takes[pitch] = [
                    audio_io.resample(w, front.rate * 2 ** ((pitch - near) / 12), front.rate)
                    for w in takes[near]
                ]
        named = find_class(files.local(folder).name)
        instrument = 0 if named in (NO_INSTRUMENT, DRUMS) else named
        return cls(front, make_templates(front, takes, attacks=True), Demixer("fista", 100), instrument)

    def transcribe(
        self,
        audio: audio_io.AudioLike | np.ndarray,
        sample_rate: int | None = None,
        *,
        threshold: float | None = None,
    ) -> Transcription:
        """Takes a path, `(samples, sample_rate)`, or samples and their rate as two arguments.

        `threshold` is how far a key must rise to start a note, against the loudest key nearby: by default 0.15.
        """
        check_threshold(threshold)
        mono = read_mono(audio_io.with_rate(audio, sample_rate), self._front.rate)
        spectrogram = self._front.along(mono.at_unit_power())
        return Transcription(self.decode(self.activations(spectrogram), threshold), mono.seconds)

    def activations(self, spectrogram: Signal) -> Buffer:
        """How strongly each key sounds: from a spectrogram of [time, bands] to [time, keys]."""
        return apply_in_chunks(
            self._demix.map, spectrogram, (KEYS,), size=_CHUNK_FRAMES, margin=_MARGIN_FRAMES
        )

    def decode(self, activations: Signal, threshold: float | None = None) -> NoteTable:
        """The notes in `activations`. One starts where its key rises, and stays higher than it was just before."""
        rate = self._front.frame_rate
        lag = round(_RISE_SECONDS * rate)
        loudest = np.concatenate([section.max(1) for section in iter_blocks(activations, SECTION)])
        nearby = scipy.ndimage.maximum_filter1d(loudest, round(_NEARBY_SECONDS * rate))
        levels = np.maximum(nearby, _QUIETEST * loudest.max() + 1e-9)[:, None]
        rise, held, velocity = (Buffer((KEYS,)) for _ in range(3))
        for first in range(0, len(activations), SECTION):
            level = levels[first : first + SECTION]
            later: dict[int, Roll] = {n: cut(activations, first + n * lag, len(level)) for n in range(-3, 4)}
            before, after = np.maximum(later[-2], later[-3]), np.minimum(later[2], later[3])
            rise.append(((later[1] - later[-1]) / level).clip(0) * (after > before + _SOUNDING * level))
            held.append(later[0] / level)
            velocity.append(np.sqrt(np.maximum(later[1], later[2]) / (loudest.max() + 1e-9)))
        detected = detect_notes(rise, held, rate, threshold or _RISE, _SOUNDING)
        return note_table.end_at_next_onset(detected.notes(rate, velocity, self._instrument))
