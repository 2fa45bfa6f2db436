"""The paper's scores (its Appendix B), on whole songs, through the code that users run."""

import collections
from collections.abc import Mapping

import numpy as np
import tqdm

from jaxslots.audio.io import Audio
from jaxslots.data.song import RATE, Song, SongInfo, evenly_spaced
from jaxslots.errors import JaxslotsError
from jaxslots.metrics import recognition
from jaxslots.metrics.separation import sdr
from jaxslots.metrics.transcription import TOLERANCE_SECONDS, frame_f1, note_f1
from jaxslots.models import loading
from jaxslots.models.jointist.inference import BandModel
from jaxslots.music import note_table
from jaxslots.music.instruments import DRUMS, INSTRUMENTS
from jaxslots.music.note_table import NoteTable

ByPieceAndClass = dict[tuple[int, int], float]

_CLIP_START, _CLIP_SECONDS = 11, 10  # The paper's Table 1 is of one such clip from each song.


def evaluate(model: BandModel, split: str, limit: int) -> dict[str, float]:
    songs = model.task.songs(split)
    if not len(songs):
        raise JaxslotsError(f"the {split} split has no songs; see data.held_out")
    tally = _Tally(model)
    numbers = evenly_spaced(len(songs), limit)
    for number in tqdm.tqdm(numbers, desc=split, unit="song", disable=None, leave=False):
        tally.add(number, songs.read(number), songs.infos[number])
    return {"songs": len(numbers), **tally.scores()}


def flat_scores(true: NoteTable, found: NoteTable) -> dict[str, float]:
    """Of all pitched notes, whoever plays them. Two instruments in unison are two notes, except in "merged"."""
    true, found = (notes[notes["instrument"] != DRUMS] for notes in (true, found))
    true["instrument"] = found["instrument"] = 0
    merged = [note_table.merge_unisons(notes, TOLERANCE_SECONDS / 2) for notes in (true, found)]
    return {
        "onset_f1": note_f1(true, found),
        "offset_f1": note_f1(true, found, offsets=True),
        "frame_f1": frame_f1(true, found),
        "merged_onset_f1": note_f1(merged[0], merged[1]),
    }


class _Tally:
    def __init__(self, model: BandModel) -> None:
        self._model, self._modules = model, model.config.model.modules
        self._recognizer = model if "R" in self._modules else None
        if name := model.config.eval.recognizer:
            other = loading.load(name)
            if not isinstance(other, BandModel) or "R" not in other.config.model.modules:
                raise JaxslotsError(f"eval.recognizer: {name} does not recognise instruments")
            self._recognizer = other
        self._flat: dict[str, list[float]] = collections.defaultdict(list)
        self._by_class: dict[str, ByPieceAndClass] = collections.defaultdict(dict)
        self._presence: dict[str, list[tuple[np.ndarray, np.ndarray]]] = collections.defaultdict(list)

    def add(self, piece: int, song: Song, info: SongInfo) -> None:
        model, recognizer, audio = self._model, self._recognizer, Audio(song.mixture[:, None], RATE)
        listening, recognised = model._listen(audio, song.notes), None
        given = list(song.info.instruments)
        if song.notes is not None and recognizer is not None:
            presence = (listening if recognizer is model else recognizer._listen(audio)).presence
            recognised = recognizer._recognised(presence)
            self._presence[""].append((_flags(song.notes), presence))
            self._add_clip(recognizer, audio, song.notes)
        if song.notes is not None and "T" in self._modules:
            found = model._notes(listening, given)
            self._add_notes(piece, song.notes, found)
            if (song.notes["instrument"] != DRUMS).any():
                self._add_flat("given_", song.notes, found)
                if recognised is not None:
                    found = model._notes(listening, None if recognizer is model else recognised)
                self._add_flat("", song.notes, found)
        # A soloist needs no separating, and would add tens of decibels to the means.
        if info.has_stems and len(song.stems) > 1 and "S" in self._modules:
            stems = np.concatenate(list(model._stems(listening, audio, given)[1]), 1)[..., 0]
            for instrument, stem in zip(given, stems, strict=False):
                if instrument in song.stems:
                    self._by_class["sdr"][piece, instrument] = sdr(song.stems[instrument], stem)

    def _add_clip(self, recognizer: BandModel, audio: Audio, notes: NoteTable) -> None:
        earliest = min(_CLIP_START, max(len(audio.samples) / RATE - _CLIP_SECONDS, 0))
        later = notes["onset"][notes["offset"] > earliest]
        if len(later):
            start = max(earliest, later.min() - _CLIP_SECONDS / 2)
            clip = Audio(audio.samples[round(start * RATE) :][: _CLIP_SECONDS * RATE], RATE)
            inside = note_table.excerpt(notes, start, start + _CLIP_SECONDS)
            self._presence["clip_"].append((_flags(inside), recognizer._listen(clip).presence))

    def _add_flat(self, prefix: str, true: NoteTable, found: NoteTable) -> None:
        for name, value in flat_scores(true, found).items():
            self._flat[prefix + name].append(value)

    def _add_notes(self, piece: int, true: NoteTable, found: NoteTable) -> None:
        for instrument in np.unique(true["instrument"]).tolist():
            wanted, given = (notes[notes["instrument"] == instrument] for notes in (true, found))
            self._by_class["onset_f1"][piece, instrument] = note_f1(wanted, given)
            if instrument != DRUMS:
                self._by_class["offset_f1"][piece, instrument] = note_f1(wanted, given, offsets=True)

    def scores(self) -> dict[str, float]:
        """The summaries, then each instrument's scores as "score/instrument"."""
        scores = {name: float(np.mean(values)) for name, values in self._flat.items()}
        details: dict[str, float] = {}
        for name, values in self._by_class.items():
            pieces, classes = _means(values, 0), _means(values, 1)
            if name == "sdr":
                scores[name] = float(np.mean(list(values.values())))
            scores[f"piece_{name}"], scores[f"instrument_{name}"] = (
                float(np.mean(list(m.values()))) for m in (pieces, classes)
            )
            details |= {f"{name}/{INSTRUMENTS[instrument]}": mean for instrument, mean in classes.items()}
        for prefix, pairs in self._presence.items():
            true, found = map(np.stack, zip(*pairs, strict=True))
            if self._recognizer is None or not true.any():
                continue
            threshold = self._recognizer.config.eval.presence_threshold
            scores |= {
                prefix + name: value for name, value in recognition.scores(true, found, threshold).items()
            }
            for i, name in enumerate(() if prefix else ("average_precision", "recognition_f1")):
                classes = {c: both[i] for c, both in recognition.by_class(true, found, threshold).items()}
                details |= {
                    f"{name}/{INSTRUMENTS[instrument]}": value for instrument, value in classes.items()
                }
        return scores | details


def _flags(notes: NoteTable) -> np.ndarray:
    return np.isin(np.arange(len(INSTRUMENTS)), notes["instrument"])


def _means(values: Mapping[tuple[int, int], float], by: int) -> dict[int, float]:
    groups = collections.defaultdict(list)
    for key, value in values.items():
        groups[key[by]].append(value)
    return {group: float(np.mean(groups[group])) for group in sorted(groups)}
