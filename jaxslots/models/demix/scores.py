"""The paper's scores: frames found in the source (S), the canonical sound (T) and the denoised source (T')."""

import collections
from collections.abc import Callable, Iterable

import jax
import numpy as np
from jaxtyping import Bool, Float, Int

from jaxslots.data.piano.performance import Performance, Performances
from jaxslots.errors import JaxslotsError, warn_once
from jaxslots.io.buffer import cut
from jaxslots.metrics.images import ssim
from jaxslots.metrics.notes import detection
from jaxslots.metrics.transcription import note_f1
from jaxslots.models.demix.demixing import OnHost
from jaxslots.models.demix.inference import DemixModel
from jaxslots.music.note_table import NoteTable
from jaxslots.music.rolls import KEYS, Roll, to_rolls
from jaxslots.training.host_map import map_over_hosts, on_each_share

Counts = Int[np.ndarray, "2 keys candidates+1"]
Pieces = Callable[[str], Performances]  # Of a split.
Place = tuple[str, int]  # A split, and a piece's number in it.

_SOURCE, _CANONICAL, _DENOISED = "source_", "canonical_", ""  # The prefixes of their scores.
_CANDIDATES = np.geomspace(1e-4, 10, 400)
_SNIPPET = 256

_ssim = jax.jit(ssim)


def count_frames(activations: Roll, true: Bool[np.ndarray, "time keys"]) -> Counts:
    """By whether the key sounds, and by how many candidate thresholds it exceeds. The counts of pieces add up."""
    counts = np.zeros((2, KEYS, len(_CANDIDATES) + 1), int)
    np.add.at(counts, (true.astype(int), np.arange(KEYS), np.searchsorted(_CANDIDATES, activations)), 1)
    return counts


def best_thresholds(counts: Counts) -> Float[np.ndarray, " keys"]:
    """For each key, the one of the best F1. A key that was never played gets the best for all keys together."""
    counts = np.where(counts[1].any(1)[:, None], counts, counts.sum(1, keepdims=True))
    false, hits = counts[..., ::-1].cumsum(-1)[..., ::-1]
    return _CANDIDATES[(hits / (hits + false + hits[:, :1] + 1e-9))[:, 1:].argmax(1)]


def _demixed(
    model: DemixModel, piece: Performance, split: str
) -> tuple[Bool[np.ndarray, "time keys"], dict[str, tuple[OnHost, NoteTable]]]:
    """The true roll, and what was found in S, T and T', by the prefix of their scores."""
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
    frames = len(found[_SOURCE][0][0])
    return to_rolls(piece.notes(pedal), frames, front.frame_rate).frame > 0, found


def _fit_thresholds(
    model: DemixModel, pieces: Pieces, chosen: list[Place]
) -> dict[str, Float[np.ndarray, " keys"]]:
    if not chosen:
        raise JaxslotsError("there are no training or validation pieces to fit the thresholds on")

    def count(share: Iterable[Place]) -> dict[str, Counts]:
        totals: dict[str, Counts] = {}
        for split, number in share:
            true, found = _demixed(model, pieces(split).read(number), split)
            for name, ((_, activations), _) in found.items():
                totals[name] = totals.get(name, 0) + count_frames(activations, true)
        return totals

    shares = [share for share in on_each_share(count, chosen, "thresholds") if share]
    return {name: best_thresholds(np.sum([share[name] for share in shares], 0)) for name in shares[0]}


def evaluate(
    model: DemixModel, pieces: Pieces, split: str, numbers: list[int], fitted_on: list[Place]
) -> dict[str, float]:
    """Medians over pieces; then the main scores of each, as "score/piece". Thresholds come from `fitted_on`."""
    thresholds = _fit_thresholds(model, pieces, fitted_on)

    def score(number: int) -> tuple[str, bool, dict[str, dict[str, float]]]:
        """A piece's name, whether its labels have the pedal, and its scores by prefix."""
        piece, rows = pieces(split).read(number), {}
        true, demixed = _demixed(model, piece, split)
        (canonical, _), _ = demixed[_CANONICAL]
        for prefix, ((spectrogram, activations), notes) in demixed.items():
            found = detection(true, activations > thresholds[prefix])
            rows[prefix] = {f"frame_{name}": value for name, value in found._asdict().items()}
            rows[prefix]["onset_f1"] = note_f1(piece.notes(False), notes)
            if prefix != _CANONICAL:
                rows[prefix] |= _similarity(canonical, spectrogram)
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
