"""The Jointist model whose notes become an analysis model's rolls."""

import functools
import hashlib

import jax
import numpy as np

from jaxslots import files
from jaxslots.audio import io
from jaxslots.errors import JaxslotsError
from jaxslots.music import note_table
from jaxslots.music.instruments import INSTRUMENTS
from jaxslots.music.note_table import NoteTable


class Transcriber:
    def __init__(self, name: str) -> None:
        from jaxslots.models.jointist.inference import BandModel
        from jaxslots.models.loading import load

        if files.is_remote(name):  # A stranger's weights name it, and must not reach the network.
            raise JaxslotsError(f"data.transcriber has to be a shipped model or a local path, not {name}")
        if not isinstance(model := load(name), BandModel):
            raise JaxslotsError(f"data.transcriber: {name} is not a Jointist model")
        model.require("T", None)
        self._model = model

    @functools.cached_property
    def digest(self) -> str:
        summary = hashlib.sha256(self._model.config.eval.to_json(sort_keys=True).encode())
        for array in jax.tree.leaves(self._model.variables):
            summary.update(np.asarray(array).tobytes())
        return summary.hexdigest()[:16]

    def __call__(self, audio: io.AudioLike) -> NoteTable:
        rows = [
            (*note[:4], INSTRUMENTS.index(note.instrument)) for note in self._model.transcribe(audio).notes
        ]
        return np.array(rows, note_table.NOTE)
