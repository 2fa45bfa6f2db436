"""Scores whole songs through the code that `analyze` runs."""

import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from jaxslots.data.annotated.annotated_crops import tag_targets
from jaxslots.data.songs.song import StoredSongs
from jaxslots.errors import JaxslotsError
from jaxslots.inference.mono import read_mono
from jaxslots.inference.tuning import retune
from jaxslots.metrics import analysis as metrics
from jaxslots.models.analysis.inference import AnalysisModel
from jaxslots.models.analysis.options import Options
from jaxslots.music import note_table
from jaxslots.music.analysis import Analysis
from jaxslots.music.annotations import Annotations, Beat, Span
from jaxslots.music.note_table import NoteTable
from jaxslots.training.host_map import map_over_hosts

Pair = tuple[Annotations, Analysis]


class Songs(NamedTuple):
    """One split."""

    audio: StoredSongs
    annotations: Sequence[Annotations]
    notes: Sequence[NoteTable] | None  # The transcriber's, for a model that reads piano rolls.
    labelled: list[int]  # The numbers of those with labels for one of the model's heads.


def evaluate(model: AnalysisModel, songs: Songs, split: str, limit: int) -> dict[str, float]:
    """Scores up to `limit` of the labelled songs, evenly spaced, or all of them if that is 0."""
    if not songs.labelled:
        raise JaxslotsError(
            f"no song of the {split} split has labels for {' or '.join(model.config.model.heads)}"
        )

    def analyse(number: int) -> tuple[Any, ...]:
        song = songs.audio.read(number)
        sound = read_mono((song.mixture, song.rate), song.rate)
        tuned = retune(sound, song.rate)
        notes = None if songs.notes is None else note_table.sped_up(songs.notes[number], 1 / tuned.stretch)
        predictions = model.predict(tuned.sound, notes, tuned.stretch)
        # Their triads are those of the default, so MajMin is the same.
        found = model.decode(predictions, sound.seconds, tuning=tuned.tuning, options=Options(chords="full"))
        return found.seconds, found._beats, found.chords, found.key, found.tag_probabilities

    stride = math.ceil(len(songs.labelled) / limit) if limit else 1
    numbers, pairs = songs.labelled[::stride], []
    for number, fields in zip(numbers, map_over_hosts(analyse, numbers, split), strict=True):
        seconds, beats, chords, key, tags = fields
        beats = beats and [Beat(*beat) for beat in beats]
        chords = chords and [Span(*span) for span in chords]
        found = Analysis(seconds, beats=beats, chords=chords, key=key, tags=tags)
        pairs.append((songs.annotations[number], found))
    return summarise(pairs, model.format.tags)


def summarise(pairs: Sequence[Pair], tags: Sequence[str]) -> dict[str, float]:
    """Over all songs, and where there are several collections, over each."""
    scores, collections = _of_songs(pairs), sorted({true.collection for true, _ in pairs})
    for name in collections if len(collections) > 1 else ():
        own = _of_songs([pair for pair in pairs if pair[0].collection == name])
        scores |= {f"{key}/{name}": value for key, value in own.items()}
    return scores | _of_tags(pairs, tags)


def _of_songs(pairs: Sequence[Pair]) -> dict[str, float]:
    """Means over the songs that have each kind of label; for chords, over their seconds."""
    values: dict[str, list[float]] = {
        name: [] for name in ("beat_f1", "downbeat_f1", "key_accuracy", "key_score")
    }
    chords = {name: np.zeros(2) for name in ("majmin", "sevenths", "sevenths_inv")}
    for true, found in pairs:
        if true.beats and found.beats is not None:
            labelled = true.beats[0].time, true.beats[-1].time
            values["beat_f1"].append(metrics.beat_f1([time for time, _ in true.beats], found.beats, labelled))
            if downbeats := [time for time, position in true.beats if position == 1]:
                values["downbeat_f1"].append(metrics.beat_f1(downbeats, found.downbeats or (), labelled))
        if true.chords and found.chords:
            for name, seconds in chords.items():
                seconds += metrics.chord_seconds(true.chords, found.chords, name)
        if (key := true.main_key()) and found.key:
            values["key_accuracy"].append(key == found.key)
            values["key_score"].append(metrics.key_score(key, found.key))
    means = {name: float(np.mean(its)) for name, its in values.items() if its}
    shares = {name: float(right / counted) for name, (right, counted) in chords.items() if counted}
    return {"songs": len(pairs), **means, **shares}


def _of_tags(pairs: Sequence[Pair], tags: Sequence[str]) -> dict[str, float]:
    """Over the songs that came with tags. Others have only their instruments, which may all be a piano."""
    rows = [
        (tag_targets(true, tags)[0], [found.tag_probabilities[tag] for tag in tags])
        for true, found in pairs
        if true.tags is not None and found.tag_probabilities
    ]
    by_tag = (
        metrics.tag_scores(np.array([row[0] for row in rows]) > 0, np.array([row[1] for row in rows]))
        if rows
        else {}
    )
    if not by_tag:
        return {}
    roc, precision = np.mean(list(by_tag.values()), 0).tolist()
    return {"roc_auc": roc, "pr_auc": precision} | {
        f"roc_auc/{tags[i]}": its for i, (its, _) in by_tag.items()
    }
