"""Note, frame and pedal scores of a transcriber, on whole pieces through the code that users run."""

import numpy as np
from ml_collections import ConfigDict

from jaxslots.data.piano.performance import Performance, Performances
from jaxslots.decoding.notes import notes_in_rolls
from jaxslots.inference.model import Arrays
from jaxslots.io.audio import RATE
from jaxslots.metrics.notes import detection
from jaxslots.metrics.transcription import TOLERANCE_SECONDS, frame_f1, matches, note_f1
from jaxslots.models.piano.inference import PianoModel
from jaxslots.music import note_table
from jaxslots.music.note_table import NoteTable
from jaxslots.nn.harmonic_features import HOP
from jaxslots.training.host_map import grouped, map_over_hosts

_VELOCITY_TOLERANCE, _PRESS_TOLERANCE_SECONDS = 0.1, 0.2


def evaluate(model: PianoModel, pieces: Performances, numbers: list[int], split: str) -> dict[str, float]:
    """Scores the pieces of a split that have these numbers."""

    def score(number: int) -> dict[str, float]:
        piece = pieces.read(number)
        predictions = model.predict(piece.sound)
        scores = piece_scores(
            piece, model.decode(predictions, pedal=True), model.decode(predictions, pedal=False)
        )
        if model.config.model.pedal_width and piece.presses is not None:
            scores |= pedal_scores(piece.presses, model.decode_pedal(predictions))
        return scores

    return summarise(map_over_hosts(score, numbers, split))


def piece_scores(piece: Performance, pedalled: NoteTable, keys: NoteTable) -> dict[str, float]:
    """Scores that start with "key_" use the keys' offsets, and the others the pedal's, where the labels have them."""
    true = piece.notes(pedal=False)
    rows, columns = matches(true, keys)
    scores = {
        "onset_f1": note_f1(true, keys),
        "onset_precision": len(rows) / max(len(keys), 1),
        "onset_recall": len(rows) / len(true),
    }
    if piece.has_velocities:
        scores["velocity_f1"] = (
            2 * _close_velocities(true, true[rows], keys[columns]) / (len(true) + len(keys))
        )
    for prefix, wanted, found in (("", piece.pedalled, pedalled), ("key_", piece.keys, keys)):
        if wanted is not None:
            scores[f"{prefix}frame_f1"] = frame_f1(wanted, found)
            scores[f"{prefix}offset_f1"] = note_f1(wanted, found, offsets=True)
    return scores


def pedal_scores(true: NoteTable, found: NoteTable) -> dict[str, float]:
    """Presses are matched by their onsets, within 0.2 s. A piece that is played without the pedal has no F1."""
    speed = _PRESS_TOLERANCE_SECONDS / TOLERANCE_SECONDS
    matched = matches(note_table.sped_up(true, speed), note_table.sped_up(found, speed)).shape[1]
    counts = {"true_presses": len(true), "found_presses": len(found), "matched_presses": matched}
    if not len(true):
        return {**counts}
    return {
        "pedal_onset_f1": 2 * matched / (len(true) + len(found)),
        "pedal_frame_f1": frame_f1(true, found),
        **counts,
    }


def summarise(rows: list[dict[str, float]]) -> dict[str, float]:
    """Means over pieces, and how many pieces have each kind of offsets, and a pedal that is used.

    "pedal_pooled_f1" is over the presses of all pieces, so false ones in a piece without the pedal count too.
    """
    columns = grouped(item for row in rows for item in row.items())
    true, found, matched = (sum(columns.pop(f"{kind}_presses", ())) for kind in ("true", "found", "matched"))
    means = {name: float(np.mean(values)) for name, values in columns.items()}
    counts = {"pedal_pieces": len(columns["frame_f1"]), "key_pieces": len(columns["key_frame_f1"])}
    if true or found:
        means["pedal_pooled_f1"] = 2 * matched / (true + found)
        counts["pedal_onset_pieces"] = len(columns["pedal_onset_f1"])
    return {"pieces": len(rows), **means, **counts}


def _close_velocities(everything: NoteTable, true: NoteTable, found: NoteTable) -> int:
    """Of matched notes, after the best linear map onto the true range: as mir_eval.transcription_velocity has it."""
    lowest, span = everything["velocity"].min(), max(np.ptp(everything["velocity"]), 1)
    wanted, given = (true["velocity"] - lowest) / span, np.c_[found["velocity"], np.ones(len(found))]
    return int((np.abs(given @ np.linalg.lstsq(given, wanted)[0] - wanted) < _VELOCITY_TOLERANCE).sum())


def of_crops(kept: Arrays, config: ConfigDict) -> dict[str, float]:
    """The crops are laid end to end."""
    onsets, keys = (np.concatenate(list(kept[name]), 1) for name in ("onset", "keys"))
    true, found = (notes_in_rolls(its, its > 0.5, RATE / HOP, config.eval.onset_threshold) for its in onsets)
    return {
        "crop_onset_f1": note_f1(true, found),
        "crop_key_frame_f1": detection(*(keys > config.eval.frame_threshold)).f1,
    }
