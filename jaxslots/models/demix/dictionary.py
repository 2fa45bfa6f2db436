"""A dictionary of note spectra, which transcribes with no network."""

from collections.abc import Mapping, Sequence

import flax.linen as nn
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float
from ml_collections import ConfigDict

from jaxslots.data.note_recordings import read_notes
from jaxslots.inference.model import Variables
from jaxslots.inference.programs import Program, fetch
from jaxslots.io import audio as audio_io
from jaxslots.io import files
from jaxslots.io.buffer import cut
from jaxslots.models.demix import spectra
from jaxslots.models.demix.decomposition import Demixer
from jaxslots.models.demix.demixing import DemixingModel, Templates
from jaxslots.models.demix.spectra import FrontEnd, Spectrogram
from jaxslots.music.instruments import DRUMS, NO_INSTRUMENT, find_class
from jaxslots.music.names import PIANO_PITCHES
from jaxslots.music.rolls import KEYS, LOWEST
from jaxslots.music.synthesis.sampler import Wave

Takes = Mapping[int, Sequence[Wave]]  # Of each pitch, from their onsets.

_NOTE_SECONDS, _ATTACK_SECONDS, _FARTHEST_SEMITONES = 1.0, 0.06, 3


def make_templates(front: FrontEnd, takes: Takes, attacks: bool) -> Templates:
    """Each key's mean spectrum, of unit norm; with `attacks`, one of its attack and one of its decay."""
    length = round(_NOTE_SECONDS * front.frame_rate) * front.hop + 2 * front.overhang
    templates = np.zeros((1 + attacks, KEYS, front.filters.shape[1]), np.float32)
    for pitch, waves in takes.items():
        for wave in waves:
            means = _mean_spectra(cut(wave, -front.overhang, length), front=front, attacks=attacks)
            templates[:, pitch - LOWEST] += _unit(fetch(means))
    return _unit(templates).reshape(-1, templates.shape[-1])


@Program
def _mean_spectra(
    wave: Float[Array, " samples"], *, front: FrontEnd, attacks: bool
) -> Float[Array, "kinds bands"]:
    parts = jnp.split(front(wave), [round(_ATTACK_SECONDS * front.frame_rate)] * attacks)
    return jnp.stack([part.mean(0) for part in parts])


def _unit(spectra: Float[np.ndarray, "*rows bands"]) -> Float[np.ndarray, "*rows bands"]:
    return spectra / (np.linalg.norm(spectra, axis=-1, keepdims=True) + 1e-12)


class Dictionary(DemixingModel):
    """A transcriber that decomposes a spectrogram into fixed note spectra. `jaxslots.load_dictionary` returns one.

    Its `variables` are those spectra.
    """

    def __init__(self, front: FrontEnd, templates: Templates, demixer: Demixer, instrument: int = 0) -> None:
        super().__init__(
            ConfigDict({"task": "dictionary"}), {"params": {"templates": templates}}, nn.Module()
        )
        self.front, self.demixer, self.instrument = front, demixer, instrument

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

    def spectrogram_and_templates(
        self, variables: Variables, sound: Float[Array, "batch samples"]
    ) -> tuple[Spectrogram, Templates]:
        return self.front(sound), variables["params"]["templates"]
