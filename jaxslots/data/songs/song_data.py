"""The data sets that a config of songs names: stored songs, scores for the sampler, or both."""

import dataclasses
import functools
from collections.abc import Callable, Mapping
from pathlib import Path
from typing import TYPE_CHECKING, Any, cast

from jaxslots.data import catalogue
from jaxslots.data.songs.crops import CropFormat, Crops
from jaxslots.data.songs.excerpts import ScoreExcerpts, StoredExcerpts
from jaxslots.errors import JaxslotsError, warn_once
from jaxslots.io.audio import RATE

if TYPE_CHECKING:
    from jaxslots.data.songs.midi_scores import MidiScores
    from jaxslots.data.songs.song_builder import SongBuilder

SCORES = {"midi_songs": "midi_scores", "toy_songs": "toy_scores"}  # The data sets of the same songs' notes.

_TRAINING_CROPS, _HELD_OUT_CROPS = 2**16, 16  # Of each song.


class SongData:
    """Nothing is opened until it is needed. `synthesised` is the share of training examples that the step plays."""

    def __init__(self, data: Mapping[str, Any], form: CropFormat) -> None:
        self._data, self._form, self._only_scores = data, form, data["name"] in SCORES.values()
        has_midi = data["name"] in SCORES or bool(data["midi_paths"])
        self.synthesised: float = 1.0 if self._only_scores else data["synthesised"] * has_midi
        self._scores: MidiScores | None = None
        self._training: Crops | None = None
        self.open: Callable[[str], SongBuilder] = functools.cache(self._open)
        self.stored: Callable[[str], SongBuilder | None] = functools.cache(self._stored)

    def _open(self, split: str) -> "SongBuilder":
        if self._only_scores:
            raise JaxslotsError(
                f"{self._data['name']} has no recordings; set data.name=midi_songs to render them"
            )
        return cast("SongBuilder", catalogue.open_dataset(self._data, split))

    def scores(self) -> "MidiScores":
        if self._scores is None:
            data = {**self._data, "name": SCORES.get(self._data["name"], self._data["name"])}
            if paths := data["midi_paths"]:
                data.update(name="midi_scores", path=paths[0], extra_paths=paths[1:], held_out=(0, 0))
            self._scores = cast("MidiScores", catalogue.open_dataset(data))
        return self._scores

    def _stored(self, split: str) -> "SongBuilder | None":
        """None where the sampler plays the whole split. It plays held-out songs only if they cannot be rendered."""
        if self._only_scores:
            return None
        if split == "train":
            self._settle()
            return self.open(split) if self.synthesised < 1 else None
        try:
            return self.open(split)
        except JaxslotsError as error:
            if self.synthesised < 1 or self._data["midi_paths"]:
                raise
            try:
                self.scores().scores(split)
            except JaxslotsError:
                raise error from None
            warn_once(f"the sampler plays the {split} songs, since they cannot be rendered: {error}")
            return None

    def _settle(self) -> None:
        """Data that was prepared as renderings alone still trains, away from its MIDI files."""
        data = self._data
        if not self.synthesised:
            return
        try:
            self.scores()
        except JaxslotsError as error:
            if data["midi_paths"] or (data["path"] and Path(data["path"]).is_dir() and not data["file"]):
                raise
            try:
                self.open("train")
            except JaxslotsError:
                raise error from None
            warn_once("the prepared data has no scores for the sampler, so its renderings are trained on")
            self.synthesised = 0
        if self.synthesised == 1 and data["midi_paths"]:
            raise JaxslotsError(
                f"data.synthesised is 1, so nothing would train on {data['name']}; set it to the share of "
                "data.midi_paths, such as 0.5"
            )

    def fingerprint(self, split: str) -> str:
        stored = self.stored(split)
        is_played = stored is None or (split == "train" and self.synthesised)
        return (stored.fingerprint if stored else "") + (self.scores().fingerprint if is_played else "")

    def size(self, split: str) -> int:
        """The number of songs."""
        return len(self.crops(split)) // (_TRAINING_CROPS if split == "train" else _HELD_OUT_CROPS)

    def crops(self, split: str) -> Crops:
        stored, samples = self.stored(split), self._form.samples
        if split != "train":
            plain = dataclasses.replace(self._form, remix=False)
            if stored:
                return Crops(plain, _HELD_OUT_CROPS, StoredExcerpts(stored.songs, samples))
            return Crops(plain, _HELD_OUT_CROPS, scores=ScoreExcerpts(self.scores(), split, samples))
        if self._training is None:
            songs = StoredExcerpts(stored.songs, samples, self._data["resident_mb"]) if stored else None
            scores = ScoreExcerpts(self.scores(), split, samples) if self.synthesised else None
            self._training = Crops(self._form, _TRAINING_CROPS, songs, scores, self.synthesised)
        return self._training

    def arrays(self) -> Mapping[str, tuple[tuple[int, ...], type]]:
        """Of a training example."""
        return self._form.arrays(self.synthesised) if self._training is None else self._training.arrays

    def constants(self) -> dict[str, Any]:
        """Until data is opened, a made-up bank stands in, so that the step can be compiled."""
        tape = self._training.tape.constants() if self._training is not None and self._training.tape else {}
        if self._scores is not None:
            return {**tape, "bank": self._bank}
        if self.synthesised:
            from jaxslots.data.songs.toy_songs import toy_bank

            return {"bank": toy_bank().on_device(RATE)}
        return {**tape}

    @functools.cached_property
    def _bank(self) -> Any:
        return self.scores().bank().on_device(RATE)
