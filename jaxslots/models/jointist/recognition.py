"""Which instruments count as playing.

The network names the nearest timbres that it knows, and for a real instrument those are several. So a logistic
regression judges its candidates. The notes of one that is rejected go to the others, which joins a split source.

The constants were fitted to `band`, on 172 clips of real rock and electronic music, of pianos, and of rendered bands
and solos. `python -m benchmarks.real_instruments` fits new ones, on such clips but for the electronic music. The
drums' bias is from there.
"""

import numpy as np
import scipy.special
from jaxtyping import Float
from ml_collections import ConfigDict

from jaxslots.decoding.notes import Peaks
from jaxslots.models.shared.singer import VOICE_THRESHOLD
from jaxslots.music.instruments import BASS, DRUMS, INSTRUMENTS, VOICE

_FALLBACK = 0.03  # How likely the best pitched instrument must be to get the notes when nothing else plays.
WEIGHTS = (-3.6, 0.7, 1.2, 0.75, 0.3, 1.7)  # Of `terms`.
# Classes that the network underrates, or falls back on for an unknown timbre. A guitar's attacks pass for strokes, so
# the drums' bias applies where something pitched is likelier.
BIASES = {
    **{"acoustic_guitar": 1.1, "piano": 0.9, "chromatic_percussion": 0.8, "synth_pad": 0.8},
    **{"electric_guitar": 0.5, "ethnic": -1.2, "electric_piano": -1.0, "pipe": -0.8, "tuba": -0.7},
    **{"synth_lead": -0.5, "contrabass": -0.4, "drums": -3.4},
}


def playing(
    presence: Float[np.ndarray, " classes"], peaks: Peaks | None, has_singer: bool, settings: ConfigDict
) -> list[int]:
    """The likeliest comes first. `peaks` are pitched, from a network whose instruments compete for them."""
    thresholds = np.full(len(presence), settings.presence_threshold)
    if settings.vocals:  # Singers are then that model's to find. The network takes pads for choirs.
        thresholds[VOICE] = VOICE_THRESHOLD
    ranking = np.argsort(-presence, kind="stable").tolist()
    plays, pitched = (
        presence > thresholds,
        [i for i in ranking if i != DRUMS and not (i == VOICE and has_singer)],
    )
    if not plays.any():
        plays[pitched[0]] = presence[pitched[0]] > _FALLBACK
    if peaks is not None and settings.playing_threshold:
        least, candidates = scipy.special.logit(settings.playing_threshold), [i for i in pitched if plays[i]]
        logits = scipy.special.logit(presence.clip(0.01, 0.999))
        biases = np.array([BIASES.get(name, 0) for name in INSTRUMENTS])
        plays[DRUMS] &= logits[DRUMS] + biases[DRUMS] * (presence[pitched[0]] > presence[DRUMS]) > least
        notes = peaks.select(peaks.strength > settings.onset_threshold)
        plays[candidates] = False
        if candidates and len(notes.key):
            scores = terms(candidates, logits, notes, plays[DRUMS]) @ WEIGHTS + biases[candidates]
            plays[candidates] = (scores > least) | (scores == scores.max())  # Someone plays those notes.
    return [i for i in ranking if plays[i]]


def terms(
    candidates: list[int], logits: Float[np.ndarray, " classes"], notes: Peaks, has_drums: bool
) -> Float[np.ndarray, "candidates 6"]:
    """A candidate's purity is low if others claim its notes too, or if it has few."""
    weights, shares = notes.strength**2, scipy.special.softmax(notes.values[:, 2:][:, candidates], 1)
    purity, is_bass = weights @ shares**2 / (weights @ shares + 0.3), np.equal(candidates, BASS)
    columns = (1, logits[candidates], purity, np.log(len(candidates)), has_drums, has_drums & is_bass)
    return np.stack(np.broadcast_arrays(*columns), 1)
