"""The Jointist model whose notes become an analysis model's rolls."""

import functools
import hashlib

import jax
import numpy as np

from jaxslots.errors import JaxslotsError
from jaxslots.io import audio as audio_io
from jaxslots.models.loading import load_local
from jaxslots.music import note_table
from jaxslots.music.instruments import INSTRUMENTS
from jaxslots.music.note_table import NoteTable


class Transcriber:
    """Loads the model that `data.transcriber` names. Calling it on audio gives the notes of all instruments."""

    def __init__(self, name: str) -> None:
        self._model = load_local("data.transcriber", name, "jointist", "a Jointist model")
        if "RT" not in self._model.config.model.modules:
            raise JaxslotsError(f"data.transcriber: {name} needs both a recognizer and a transcriber")

    @functools.cached_property
    def digest(self) -> str:
        """A hash of the weights and thresholds, which names the cache of transcribed songs."""
        summary = hashlib.sha256(self._model.config.eval.to_json(sort_keys=True).encode())
        for array in jax.tree.leaves(self._model.variables):
            summary.update(np.asarray(array).tobytes())
        return summary.hexdigest()[:16]

    def __call__(self, audio: audio_io.AudioLike) -> NoteTable:
        rows = [
            (*note[:4], INSTRUMENTS.index(note.instrument)) for note in self._model.transcribe(audio).notes
        ]
        return np.array(rows, note_table.NOTE)
