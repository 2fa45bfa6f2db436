"""The paper's scores: frames found in the source (S), the canonical sound (T) and the denoised source (T')."""

import collections
from collections.abc import Iterable
from typing import NamedTuple

import jax
import numpy as np
from jaxtyping import Bool, Float

from jaxslots.data.piano.performance import Performance, Performances
from jaxslots.errors import JaxslotsError, warn_once
from jaxslots.io.buffer import cut
from jaxslots.metrics.images import ssim
from jaxslots.metrics.notes import detection
from jaxslots.metrics.transcription import note_f1
from jaxslots.models.demix.demixing import DemixOutputs
from jaxslots.models.demix.inference import DemixModel
from jaxslots.music.note_table import NoteTable
from jaxslots.music.rolls import KEYS, Roll, to_rolls
from jaxslots.training.host_map import map_over_hosts, on_each_share

_SOURCE, _CANONICAL, _DENOISED = "source_", "canonical_", ""  # The prefixes of their scores.
_CANDIDATES = np.geomspace(1e-4, 10, 400)
_SNIPPET = 256

_ssim = jax.jit(ssim)


class Thresholds:
    """For each key, the one of the best F1 over all frames that were added. It keeps counts, not the frames."""

    def __init__(self) -> None:
        self.counts = np.zeros((2, KEYS, len(_CANDIDATES) + 1), int)

    def add(self, activations: Roll, true: Bool[np.ndarray, "time keys"]) -> None:
        """Counts these frames, by whether the key sounds and by the candidate thresholds that it exceeds."""
        rows = true * KEYS + np.arange(KEYS)
        places = rows * self.counts.shape[2] + np.searchsorted(_CANDIDATES, activations)
        self.counts += np.bincount(places.ravel(), minlength=self.counts.size).reshape(self.counts.shape)

    def best(self) -> Float[np.ndarray, " keys"]:
        """A key that was never played gets the best for all keys together."""
        played = self.counts[1].any(1)[:, None]
        counts = np.where(played, self.counts, self.counts.sum(1, keepdims=True))
        false, hits = counts[..., ::-1].cumsum(-1)[..., ::-1]
        return _CANDIDATES[(hits / (hits + false + hits[:, :1] + 1e-9))[:, 1:].argmax(1)]


class Selection(NamedTuple):
    """Some pieces of one split."""

    split: str
    pieces: Performances
    numbers: list[int]


class _Demixed(NamedTuple):
    true: Bool[np.ndarray, "time keys"]
    found: dict[str, tuple[DemixOutputs, NoteTable]]  # By prefix.


def _demixed(model: DemixModel, piece: Performance, split: str) -> _Demixed:
    front, pedal = model.front, model.config.data.pedal
    if (piece.pedalled if pedal else piece.keys) is None:
        warn_once(
            f"some {split} pieces have no labels for data.pedal={pedal}, and are scored with the others"
        )
    assert piece.canonical is not None
    plain = model.dictionary.for_scoring
    found = {_SOURCE: plain(piece.sound), _CANONICAL: plain(piece.canonical)}
    if model.config.eval.denoise:
        found[_DENOISED] = model.for_scoring(piece.sound)
    frames = len(found[_SOURCE][0].activations)
    return _Demixed(to_rolls(piece.notes(pedal), frames, front.frame_rate).frame > 0, found)


def fit_thresholds(model: DemixModel, fitted_on: list[Selection]) -> dict[str, Float[np.ndarray, " keys"]]:
    """The activation over which each key counts as sounding, for S, T and T', by the prefix of their scores."""
    pieces = {selection.split: selection.pieces for selection in fitted_on}
    chosen = [(selection.split, number) for selection in fitted_on for number in selection.numbers]
    if not chosen:
        raise JaxslotsError("there are no training or validation pieces to fit the thresholds on")

    def count(share: Iterable[tuple[str, int]]) -> dict[str, np.ndarray]:
        own: dict[str, Thresholds] = collections.defaultdict(Thresholds)
        for split, number in share:
            demixed = _demixed(model, pieces[split].read(number), split)
            for name, (outputs, _) in demixed.found.items():
                own[name].add(np.asarray(outputs.activations), demixed.true)
        return {name: thresholds.counts for name, thresholds in own.items()}

    fitted: dict[str, Thresholds] = collections.defaultdict(Thresholds)
    for of_host in on_each_share(count, chosen, "thresholds"):
        for name, counts in of_host.items():
            fitted[name].counts += counts
    return {name: thresholds.best() for name, thresholds in fitted.items()}


def evaluate(model: DemixModel, scored: Selection, fitted_on: list[Selection]) -> dict[str, float]:
    """Medians over pieces; then the main scores of each, as "score/piece". Thresholds come from `fitted_on`."""
    split, pieces, numbers = scored
    thresholds = fit_thresholds(model, fitted_on)

    def score(number: int) -> tuple[str, bool, dict[str, dict[str, float]]]:
        """A piece's name, whether its labels have the pedal, and its scores by prefix."""
        piece, rows = pieces.read(number), {}
        true, demixed = _demixed(model, piece, split)
        for prefix, ((spectrogram, activations), notes) in demixed.items():
            found = detection(true, activations > thresholds[prefix])
            rows[prefix] = {f"frame_{name}": getattr(found, name) for name in ("precision", "recall", "f1")}
            rows[prefix]["onset_f1"] = note_f1(piece.notes(False), notes)
            if prefix != _CANONICAL:
                rows[prefix] |= _similarity(demixed[_CANONICAL][0].spectrogram, spectrogram)
        return piece.name, piece.notes(model.config.data.pedal) is piece.pedalled, rows

    columns, pedalled = collections.defaultdict(list), []
    details: dict[str, float] = {}
    takes: collections.Counter[str] = collections.Counter()  # Renditions of a piece share its name.
    for title, has_pedal, rows in map_over_hosts(score, numbers, split):
        pedalled.append(has_pedal)
        takes[title] += 1
        label = title if takes[title] == 1 else f"{title} ({takes[title]})"
        for prefix, row in rows.items():
            for name, value in row.items():
                columns[prefix + name].append(value)
                if name in ("frame_f1", "mse", "ssim"):
                    details[f"{prefix}{name}/{label}"] = float(value)
    scores = {name: float(np.median(values)) for name, values in columns.items()}
    source, canonical = scores[f"{_SOURCE}frame_f1"], scores[f"{_CANONICAL}frame_f1"]
    if "frame_f1" in scores and canonical > source:
        scores["gap_closed"] = (scores["frame_f1"] - source) / (canonical - source)
    counts = {"pedal_pieces": sum(pedalled), "key_pieces": pedalled.count(False)}
    return {"pieces": len(pedalled), **scores, **counts, **dict(sorted(details.items()))}


def _similarity(
    canonical: Float[np.ndarray, "time bands"], found: Float[np.ndarray, "time bands"]
) -> dict[str, float]:
    starts = range(0, max(len(found) - _SNIPPET, 0) + 1, _SNIPPET)
    similarities = [_ssim(cut(canonical, start, _SNIPPET), cut(found, start, _SNIPPET)) for start in starts]
    return {"mse": float(np.mean((found - canonical) ** 2)), "ssim": float(np.mean(similarities))}
