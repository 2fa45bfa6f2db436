"""The paper's scores (its Appendix B), on whole songs, through the code that users run."""

import collections
from collections.abc import Iterator, Mapping
from typing import NamedTuple

import numpy as np

from jaxslots.data.songs.song import Song, SongInfo, StoredSongs, evenly_spaced
from jaxslots.errors import JaxslotsError
from jaxslots.inference.activations import Budget
from jaxslots.io.audio import RATE, Audio
from jaxslots.metrics import recognition
from jaxslots.metrics.separation import sdr
from jaxslots.metrics.transcription import TOLERANCE_SECONDS, frame_f1, note_f1
from jaxslots.models import loading
from jaxslots.models.jointist.inference import BandModel, each_alone
from jaxslots.models.jointist.recording import EncodedRecording
from jaxslots.music import note_table
from jaxslots.music.instruments import DRUMS, INSTRUMENTS
from jaxslots.music.note_table import NoteTable
from jaxslots.training.host_map import map_over_hosts

ByPieceAndClass = dict[tuple[int, int], float]

# The paper's Table 1, and half of its Table 9, are of one such clip from each song.
_CLIP_START, _CLIP_SECONDS = 11, 10


def evaluate(model: BandModel, songs: StoredSongs, split: str, limit: int) -> dict[str, float]:
    """Scores `limit` of a split's songs, evenly spaced, or all of them if that is 0."""
    if not len(songs):
        raise JaxslotsError(f"the {split} split has no songs; see data.held_out")
    tally = _Tally(model)
    numbers = evenly_spaced(len(songs), limit)
    measured = map_over_hosts(lambda n: tally.measure(songs.read(n), songs.infos[n]), numbers, split)
    for number, fields in zip(numbers, measured, strict=True):
        tally.add(number, _SongScores(*fields))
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


class _SongScores(NamedTuple):
    flat: dict[str, float]
    by_class: list[tuple[str, int, float]]  # A score's name, an instrument, and the value.
    presence: dict[str, tuple[np.ndarray, np.ndarray]]  # By prefix: the true and the found, for each class.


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

    def add(self, piece: int, scores: _SongScores) -> None:
        for name, value in scores.flat.items():
            self._flat[name].append(value)
        for name, instrument, value in scores.by_class:
            self._by_class[name][piece, instrument] = value
        for prefix, pair in scores.presence.items():
            self._presence[prefix].append(pair)

    def measure(self, song: Song, info: SongInfo) -> _SongScores:
        scores = _SongScores({}, [], {})
        model, recognizer = self._model, self._recognizer
        audio = Audio(song.mixture[:, None], RATE)
        encoded = model.encode(audio, Budget())
        recognised = None
        given = list(song.info.instruments)
        clip = _clip(song)
        if song.notes is not None and recognizer is not None:
            heard = encoded if recognizer is model else recognizer.encode(audio)
            recognised, scores.presence[""] = heard.instruments, (_flags(song.notes), heard.presence)
            if clip is not None and clip.notes is not None:
                clip_presence = recognizer.encode(Audio(clip.mixture[:, None], RATE)).presence
                scores.presence["clip_"] = _flags(clip.notes), clip_presence
        if song.notes is not None and "T" in self._modules:
            found, _ = model.predict_notes(encoded, each_alone(given))
            scores.by_class.extend(_note_scores(song.notes, found))
            if (song.notes["instrument"] != DRUMS).any():
                scores.flat.update(
                    {f"given_{name}": its for name, its in flat_scores(song.notes, found).items()}
                )
                if recognised is not None:
                    found, _ = model.predict_notes(encoded, each_alone(recognised))
                scores.flat.update(flat_scores(song.notes, found))
        # A soloist needs no separating, and would add tens of decibels to the means.
        if info.has_stems and len(song.stems) > 1 and "S" in self._modules:
            scores.by_class.extend(self._stem_scores("sdr", song, encoded, given))
            if clip is not None and len(playing := _playing(clip)) > 1:
                encoded_clip = model.encode(Audio(clip.mixture[:, None], RATE), Budget())
                scores.by_class.extend(self._stem_scores("clip_sdr", clip, encoded_clip, playing))
        return scores

    def _stem_scores(
        self, name: str, song: Song, encoded: EncodedRecording, given: list[int]
    ) -> Iterator[tuple[str, int, float]]:
        audio = Audio(song.mixture[:, None], RATE)
        _, blocks = self._model.predict_stems(encoded, audio, each_alone(given), true_notes=song.notes)
        for instrument, stem in zip(given, np.concatenate(list(blocks), 1)[..., 0], strict=False):
            if instrument in song.stems:
                yield name, instrument, sdr(song.stems[instrument], stem)

    def scores(self) -> dict[str, float]:
        """The summaries, then each instrument's scores as "score/instrument"."""
        scores = {name: float(np.mean(values)) for name, values in self._flat.items()}
        details: dict[str, float] = {}
        for key, values in self._by_class.items():
            pieces, classes = _means(values, 0), _means(values, 1)
            name = key.removeprefix("clip_")
            prefix = key.removesuffix(name)
            if name == "sdr":
                scores[key] = float(np.mean(list(values.values())))
            scores[f"{prefix}piece_{name}"] = float(np.mean(list(pieces.values())))
            scores[f"{prefix}instrument_{name}"] = float(np.mean(list(classes.values())))
            if not prefix:
                details |= {f"{name}/{INSTRUMENTS[instrument]}": mean for instrument, mean in classes.items()}
        for prefix, pairs in self._presence.items():
            true, found = map(np.stack, zip(*pairs, strict=True))
            if self._recognizer is None or not true.any():
                continue
            threshold = self._recognizer.config.eval.presence_threshold
            scores |= {
                prefix + name: value for name, value in recognition.scores(true, found, threshold).items()
            }
            if not prefix:
                by_class = recognition.by_class(true, found, threshold)
                for i, name in enumerate(("average_precision", "recognition_f1")):
                    details |= {f"{name}/{INSTRUMENTS[c]}": pair[i] for c, pair in by_class.items()}
        return scores | details


def _note_scores(true: NoteTable, found: NoteTable) -> Iterator[tuple[str, int, float]]:
    for instrument in np.unique(true["instrument"]).tolist():
        wanted, given = (notes[notes["instrument"] == instrument] for notes in (true, found))
        yield "onset_f1", instrument, note_f1(wanted, given)
        if instrument != DRUMS:
            yield "offset_f1", instrument, note_f1(wanted, given, offsets=True)


def _clip(song: Song) -> Song | None:
    """From the usual start, or later if no note sounds there."""
    start, notes = min(_CLIP_START, max(song.info.samples / RATE - _CLIP_SECONDS, 0)), song.notes
    if notes is not None:
        if not len(later := notes["onset"][notes["offset"] > start]):
            return None
        start = max(start, later.min() - _CLIP_SECONDS / 2)
        notes = note_table.excerpt(notes, start, start + _CLIP_SECONDS)
    stems = {i: stem[round(start * RATE) :][: _CLIP_SECONDS * RATE] for i, stem in song.stems.items()}
    return Song(song.name, stems, notes)


def _playing(clip: Song) -> list[int]:
    """The instruments with sound in the clip, and with notes if it has labels. Silence has no SDR."""
    sounding = [i for i in clip.info.instruments if i in clip.stems and clip.stems[i].any()]
    return sounding if clip.notes is None else [i for i in sounding if i in clip.notes["instrument"]]


def _flags(notes: NoteTable) -> np.ndarray:
    return np.isin(np.arange(len(INSTRUMENTS)), notes["instrument"])


def _means(values: Mapping[tuple[int, int], float], by: int) -> dict[int, float]:
    groups = collections.defaultdict(list)
    for key, value in values.items():
        groups[key[by]].append(value)
    return {group: float(np.mean(groups[group])) for group in sorted(groups)}
