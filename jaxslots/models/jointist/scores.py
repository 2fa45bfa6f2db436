"""The paper's scores (its Appendix B), on whole songs, through the code that users run."""

from collections.abc import Iterable, Iterator
from typing import Any, NamedTuple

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
from jaxslots.training.host_map import grouped, map_over_hosts

# The paper's Table 1, and half of its Table 9, are of one such clip from each song.
_CLIP_START, _CLIP_SECONDS = 11, 10


def evaluate(model: BandModel, songs: StoredSongs, split: str, limit: int) -> dict[str, float]:
    """Scores `limit` of a split's songs, evenly spaced, or all of them if that is 0."""
    if not len(songs):
        raise JaxslotsError(f"the {split} split has no songs; see data.held_out")
    recognizer, numbers = _recognizer(model), evenly_spaced(len(songs), limit)
    rows = map_over_hosts(
        lambda n: _measure(model, recognizer, songs.read(n), songs.infos[n]), numbers, split
    )
    threshold = (recognizer or model).config.eval.presence_threshold
    return {"songs": len(numbers), **_summarise([_SongScores(*row) for row in rows], threshold)}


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


def _recognizer(model: BandModel) -> BandModel | None:
    if not (name := model.config.eval.recognizer):
        return model if "R" in model.network.modules else None
    if not isinstance(other := loading.load(name), BandModel) or "R" not in other.network.modules:
        raise JaxslotsError(f"eval.recognizer: {name} does not recognise instruments")
    return other


def _measure(model: BandModel, recognizer: BandModel | None, song: Song, info: SongInfo) -> _SongScores:
    scores, encoded = _SongScores({}, [], {}), model.encode(_audio(song), Budget())
    recognised, given, clip = None, list(song.info.instruments), _clip(song)
    if song.notes is not None and recognizer is not None:
        heard = encoded if recognizer is model else recognizer.encode(_audio(song))
        recognised, scores.presence[""] = heard.instruments, (_flags(song.notes), heard.presence)
        if clip is not None and clip.notes is not None:
            scores.presence["clip_"] = _flags(clip.notes), recognizer.encode(_audio(clip)).presence
    if song.notes is not None and "T" in model.network.modules:
        found, _ = model.predict_notes(encoded, each_alone(given))
        scores.by_class.extend(_note_scores(song.notes, found))
        if (song.notes["instrument"] != DRUMS).any():
            scores.flat.update({f"given_{name}": its for name, its in flat_scores(song.notes, found).items()})
            if recognised is not None:
                found, _ = model.predict_notes(encoded, each_alone(recognised))
            scores.flat.update(flat_scores(song.notes, found))
    # A soloist needs no separating, and would add tens of decibels to the means.
    if info.has_stems and len(song.stems) > 1 and "S" in model.network.modules:
        scores.by_class.extend(_stem_scores(model, "sdr", song, encoded, given))
        if clip is not None and len(playing := _playing(clip)) > 1:
            encoded = model.encode(_audio(clip), Budget())
            scores.by_class.extend(_stem_scores(model, "clip_sdr", clip, encoded, playing))
    return scores


def _audio(song: Song) -> Audio:
    return Audio(song.mixture[:, None], RATE)


def _stem_scores(
    model: BandModel, name: str, song: Song, encoded: EncodedRecording, given: list[int]
) -> Iterator[tuple[str, int, float]]:
    _, blocks = model.predict_stems(encoded, _audio(song), each_alone(given), true_notes=song.notes)
    for instrument, stem in zip(given, np.concatenate(list(blocks), 1)[..., 0], strict=False):
        if instrument in song.stems:
            yield name, instrument, sdr(song.stems[instrument], stem)


def _summarise(songs: list[_SongScores], threshold: float) -> dict[str, float]:
    """The summaries, then each instrument's scores as "score/instrument"."""
    scores = _means(item for song in songs for item in song.flat.items())
    details: dict[str, float] = {}
    by_name = grouped((name, (n, *rest)) for n, song in enumerate(songs) for name, *rest in song.by_class)
    for key, rows in by_name.items():
        pieces, classes = (_means(sorted((row[by], row[2]) for row in rows)) for by in (0, 1))
        name = key.removeprefix("clip_")
        prefix = key.removesuffix(name)
        if name == "sdr":
            scores[key] = float(np.mean([row[2] for row in rows]))
        scores[f"{prefix}piece_{name}"] = float(np.mean(list(pieces.values())))
        scores[f"{prefix}instrument_{name}"] = float(np.mean(list(classes.values())))
        if not prefix:
            details |= {f"{name}/{INSTRUMENTS[instrument]}": mean for instrument, mean in classes.items()}
    for prefix, pairs in grouped(item for song in songs for item in song.presence.items()).items():
        true, found = map(np.stack, zip(*pairs, strict=True))
        if not true.any():
            continue
        scores |= {prefix + name: value for name, value in recognition.scores(true, found, threshold).items()}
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


def _means(items: Iterable[tuple[Any, float]]) -> dict[Any, float]:
    return {key: float(np.mean(values)) for key, values in grouped(items).items()}
