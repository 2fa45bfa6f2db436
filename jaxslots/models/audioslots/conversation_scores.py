"""Scores on conversations, in which people mostly take turns."""

import numpy as np
import scipy.optimize
from jaxtyping import Float

from jaxslots.data.speech.conversations import Conversation, Kind, conversation, find_talks
from jaxslots.data.speech.voices import Mixtures
from jaxslots.errors import JaxslotsError
from jaxslots.inference.stems import Stems, whole
from jaxslots.io.audio import RATE
from jaxslots.metrics.diarization import error_seconds
from jaxslots.metrics.separation import si_snr
from jaxslots.models.audioslots.inference import SpeechModel
from jaxslots.training.host_map import grouped, map_over_hosts

KINDS = {
    "conversation": Kind(),
    "long_turns": Kind(turns=4, turn_seconds=(20, 20)),
    "after_silence": Kind(turns=6, pause_seconds=60, noise_db=-40),
    "three_speakers": Kind(speakers=3, turns=9),
    "noisy": Kind(noise_db=-10),
}

_RARER = 4  # There are so many plain conversations for one of each other kind.
# A turn that comes out whole scores up to 80 dB, and would hide the failures in a mean.
_BEST_DB = 30.0


def evaluate(model: SpeechModel, mixtures: Mixtures, count: int) -> dict[str, float]:
    """Of `count` plain conversations, and fewer of each other kind that the model and the split allow."""
    most = min(len(mixtures.utterances), model.most_speakers)
    kinds = [name for name, kind in KINDS.items() if kind.speakers <= most]
    cases = [
        (name, number)
        for name in kinds
        for number in range(count if KINDS[name] == Kind() else count // _RARER)
    ]

    def score(case: tuple[str, int]) -> list[tuple[str, float]]:
        name, number = case
        gain, accuracy = _score(model, conversation(mixtures, KINDS[name], number))
        return [(f"{name}_si_snri", gain), (f"{name}_turn_accuracy", accuracy)]

    scores = grouped(pair for pairs in map_over_hosts(score, cases, "conversations") for pair in pairs)
    means = {name: float(np.mean(values)) for name, values in scores.items()}
    return means | {"worst_conversation_si_snri": min(scores["conversation_si_snri"]), "conversations": count}


def diarization(model: SpeechModel, folder: str) -> dict[str, float]:
    """The errors in who speaks when, as shares of all the labelled speech."""
    if model.speakers is None:
        raise JaxslotsError("data.talks can score only a model that has the speaker networks")
    talks = find_talks(folder)
    rows = map_over_hosts(
        lambda path: error_seconds(talks[path], model.stems(path).turns or []), [*talks], "talks"
    )
    *errors, speech = np.sum(rows, 0)
    shares = np.divide(errors, max(speech, 1e-9)).tolist()
    names = ("missed_speech", "false_speech", "confused_speech")
    return {"diarization_error": sum(shares), **dict(zip(names, shares, strict=True))}


def voices_of(stems: Stems, least: int) -> Float[np.ndarray, "speakers samples"]:
    """Of a mono recording, with silence for those whom the model did not find."""
    found = whole(stems)[:-1, :, 0]
    return np.pad(found, ((0, max(least - len(found), 0)), (0, 0)))


def _score(model: SpeechModel, talk: Conversation) -> tuple[float, float]:
    """The SI-SNRi, and the share of the turns that are loudest in their speaker's stem."""
    mixture = talk.voices.sum(0) + talk.noise
    found = voices_of(model.stems((mixture, RATE)), len(talk.voices))
    table = si_snr(talk.voices[:, None], found[None]).clip(max=_BEST_DB)
    rows, order = scipy.optimize.linear_sum_assignment(table, maximize=True)
    right = [found[:, span].var(1).argmax() == order[speaker] for speaker, span in talk.turns]
    return float(np.mean(table[rows, order] - si_snr(talk.voices, mixture[None]))), float(np.mean(right))
