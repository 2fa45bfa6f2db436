"""Quick scores on crops, to follow a training. The reported ones are those of `scores`."""

from typing import Any

import numpy as np

from jaxslots.decoding.notes import notes_in_rolls
from jaxslots.inference.model import Arrays
from jaxslots.io.audio import RATE
from jaxslots.metrics import recognition
from jaxslots.metrics.transcription import note_f1
from jaxslots.models.jointist.base import Crop, JointistNetwork, Predictions
from jaxslots.music import rolls
from jaxslots.music.instruments import DRUMS


def gather(crop: Crop, predictions: Predictions) -> dict[str, Any]:
    """What `summarise` and the figures need of a batch."""
    kept: dict[str, Any] = {"instrument": crop.instrument, "has_notes": crop.has_notes}
    if predictions.present is not None:
        kept["present"] = (crop.present, predictions.present)
    if predictions.onset is not None and predictions.frame is not None:
        kept["onset"] = (crop.onset[:, :-1].astype(np.float16), predictions.onset.astype(np.float16))
        kept["frame"] = (crop.frame[:, :-1].astype(np.float16), predictions.frame.astype(np.float16))
    return kept


def summarise(kept: Arrays, network: JointistNetwork, threshold: float) -> dict[str, float]:
    """The mean losses, and quick scores of recognition and onsets, from what `gather` kept of a split."""
    scores = {name: float(values.mean()) for name, values in kept["losses"].items()}
    scores, known = {"loss": sum(scores.values()), **scores}, kept["has_notes"] > 0
    if "present" in kept and kept["present"][0].any():
        true, found = (values[known] for values in kept["present"])
        scores["weighted_map"] = recognition.scores(true > 0, found, 0.5)["weighted_map"]
    if "onset" in kept and known.any():
        drums = (kept["instrument"] == DRUMS)[known, :, None, None]
        true, found = (roll[known].astype(np.float32) for roll in kept["onset"])
        for name, chosen in (("onset_f1", ~drums), ("drum_f1", drums)):
            pooled = (found * chosen).sum(1) if network.whole_band else (found * chosen).max(1)
            joined = (roll.reshape(-1, rolls.KEYS) for roll in ((true * chosen).max(1), pooled))
            notes = [notes_in_rolls(its, its > threshold, RATE / network.hop, threshold) for its in joined]
            scores[name] = note_f1(notes[0], notes[1])
    return scores
