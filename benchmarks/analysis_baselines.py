"""Plain methods for beats, chords, key and tags, scored as `jaxslots evaluate` scores a model.

    python -m benchmarks.analysis_baselines data.path=rwc-midi data.extra_paths=pop909

Beats are librosa's; every fourth is a downbeat, in the phase at which the chroma changes most. Chords are triad
templates against the chroma, through our Viterbi decoder. The key is the best of Krumhansl and Kessler's profiles.
Tags are logistic regressions on statistics of the mel spectrogram, fitted on the training split.
"""

import argparse
import json
from collections.abc import Callable

import librosa
import numpy as np
from jaxtyping import Float
from sklearn.linear_model import LogisticRegression
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler

from jaxslots import api
from jaxslots.data.annotated.annotated_crops import tag_targets
from jaxslots.data.songs.song import Song
from jaxslots.decoding.paths import viterbi
from jaxslots.models.analysis import chords, scores
from jaxslots.models.analysis.task import AnalysisTask
from jaxslots.music import harmony
from jaxslots.music.analysis import Analysis
from jaxslots.music.annotations import Beat, Span

_HOP, _CHORD_CHANGE = 512, 1.0
_PROFILES = (
    (6.35, 2.23, 3.48, 2.33, 4.38, 4.09, 2.52, 5.19, 2.39, 3.66, 2.29, 2.88),
    (6.33, 2.68, 3.52, 5.38, 2.60, 3.53, 2.54, 4.75, 3.98, 2.69, 3.34, 3.17),
)

Chroma = Float[np.ndarray, "12 time"]


def _beats(song: Song, chroma: Chroma) -> list[Beat]:
    times = librosa.beat.beat_track(y=song.mixture, sr=song.rate, hop_length=_HOP // 2, units="time")[1]
    if len(times) < 8:
        return [Beat(time, 1) for time in times]
    edges = (times * song.rate / _HOP).astype(int).clip(1, chroma.shape[1] - 1)
    changes = np.linalg.norm(np.diff(librosa.util.sync(chroma, edges.tolist()), axis=1), axis=0)
    phase = max(range(4), key=lambda first: changes[first::4].mean())
    return [Beat(time, (number - phase) % 4 + 1) for number, time in enumerate(times)]


def _key(chroma: Chroma) -> str:
    profiles = [np.roll(profile, tonic) for profile in _PROFILES for tonic in range(12)]
    return harmony.TRIADS[np.corrcoef(chroma.mean(1), profiles)[0, 1:].argmax()]


def _statistics(song: Song) -> Float[np.ndarray, " features"]:
    db = librosa.power_to_db(
        librosa.feature.melspectrogram(y=song.mixture, sr=song.rate, n_mels=48), ref=np.max
    )
    return np.r_[db.mean(1), db.std(1), np.abs(np.diff(db)).mean(1)]


def _tagger(task: AnalysisTask) -> Callable[[Song], dict[str, float]]:
    builder, tags = task.builder("train"), task.format.tags
    tagged = [number for number, labels in enumerate(builder.annotations) if labels.tags is not None]
    if not tagged:
        return lambda song: {}
    inputs = np.array([_statistics(builder.songs.read(number)) for number in tagged])
    targets = np.array([tag_targets(builder.annotations[number], tags)[0] for number in tagged])
    models = {
        tag: make_pipeline(StandardScaler(), LogisticRegression(C=0.1, max_iter=500)).fit(inputs, column)
        for tag, column in zip(tags, targets.T, strict=True)
        if 0 < column.mean() < 1
    }

    def tag(song: Song) -> dict[str, float]:
        row = _statistics(song)[None]
        return {name: models[name].predict_proba(row)[0, 1] if name in models else 0.0 for name in tags}

    return tag


def analyse(song: Song, tags: dict[str, float]) -> Analysis:
    chroma = librosa.feature.chroma_cqt(y=song.mixture, sr=song.rate, hop_length=_HOP, norm=2)
    seconds, times = song.info.samples / song.rate, librosa.times_like(chroma, sr=song.rate, hop_length=_HOP)
    path = viterbi((harmony.triad_tones() @ chroma).T / 3**0.5, _CHORD_CHANGE)
    return Analysis(
        seconds,
        beats=_beats(song, chroma),
        chords=chords.spans(path, times, seconds),
        keys=[Span(0, seconds, _key(chroma))],
        tags=tags,
    )


def main() -> None:
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parser.add_argument("settings", nargs="*", metavar="KEY=VALUE")
    parser.add_argument("--split", default="test")
    args = parser.parse_args()
    task = AnalysisTask(api.get_config("analysis", dict(text.split("=", 1) for text in args.settings)))
    builder, tagger = task.builder(args.split), _tagger(task)
    songs = map(builder.songs.read, range(len(builder.songs)))
    found = (analyse(song, tagger(song)) for song in songs)
    print(json.dumps(scores.summarise(list(map(scores.of_song, builder.annotations, found)))))


if __name__ == "__main__":
    main()
