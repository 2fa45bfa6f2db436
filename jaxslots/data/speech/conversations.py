"""Conversations for scoring: real ones, and those of a split's speakers, each a function of its kind and number."""

from pathlib import Path
from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from jaxslots.data import sources
from jaxslots.data.speech.voices import Mixtures, Samples, random_gain
from jaxslots.dsp import acoustics
from jaxslots.errors import JaxslotsError
from jaxslots.io import files
from jaxslots.io.audio import RATE
from jaxslots.io.turns import Turn, read_rttm

_GAP_SECONDS = (-0.3, 0.5)  # From the end of a turn to the start of the next.
_FADE = RATE // 100


class Kind(NamedTuple):
    """Of conversation."""

    speakers: int = 2
    turns: int = 8
    turn_seconds: tuple[float, float] = (2.0, 5.0)
    pause_seconds: float = 0.0  # After half of the turns.
    noise_db: float = -np.inf  # Of a steady noise, against the speech.


class Conversation(NamedTuple):
    """The mixture is the sum of the voices and the noise."""

    voices: Samples
    noise: Float[np.ndarray, " samples"]
    turns: list[tuple[int, slice]]  # Each one's speaker and samples.


def conversation(mixtures: Mixtures, kind: Kind, number: int) -> Conversation:
    """A speaker reads on through their recordings, and starts again when those run out."""
    rng = np.random.default_rng([number, kind.speakers, kind.turns, round(kind.pause_seconds)])
    # Everyone takes part once before anyone does twice.
    rounds, place = divmod(number, len(mixtures.utterances) // kind.speakers)
    people = np.random.default_rng([rounds, kind.turns]).permutation(len(mixtures.utterances))
    order, turns, start = list(range(kind.speakers)), [], 0
    while len(order) < kind.turns:
        order.append((order[-1] + int(rng.integers(1, max(kind.speakers, 2)))) % kind.speakers)
    for turn, speaker in enumerate(order, 1):
        turns.append((speaker, slice(start, start + round(rng.uniform(*kind.turn_seconds) * RATE))))
        gap = rng.uniform(*_GAP_SECONDS) + kind.pause_seconds * (turn == kind.turns // 2)
        start = turns[-1][1].stop + round(gap * RATE)
    voices = np.zeros((kind.speakers, turns[-1][1].stop), np.float32)
    for speaker, voice in enumerate(voices):
        own = [span for who, span in turns if who == speaker]
        speech = _speech(
            mixtures, people[place * kind.speakers + speaker], sum(len(voice[span]) for span in own)
        )
        speech *= random_gain(rng, speech)
        for span in own:
            said, speech = np.split(speech, [len(voice[span])])
            ramp = (np.arange(len(said)) / _FADE).clip(0, 1)
            voice[span] += said * ramp * ramp[::-1]
    level = np.concatenate([voices[speaker, span] for speaker, span in turns]).std()
    noise = acoustics.random_noise(rng, RATE, 10 * RATE) * np.float32(level * 10 ** (kind.noise_db / 20))
    return Conversation(voices, np.resize(noise, voices.shape[1]), turns)


def find_talks(folder: files.PathLike) -> dict[Path, list[Turn]]:
    """Real conversations: each recording in a folder, with the turns in the RTTM file of its name."""
    labels = {path: path.with_suffix(".rttm") for path in sources.find_audio(files.resolve(folder))}
    if not labels:
        raise JaxslotsError(f"data.talks: {folder} holds no audio files")
    if missing := [rttm for rttm in labels.values() if not rttm.is_file()]:
        raise JaxslotsError(f"data.talks: each recording needs its turns, and there is no {missing[0]}")
    return {path: read_rttm(rttm) for path, rttm in labels.items()}


def _speech(mixtures: Mixtures, person: int, length: int) -> Float[np.ndarray, " length"]:
    parts: list[np.ndarray] = []
    for number in mixtures.utterances[person]:
        if (wanted := length - sum(map(len, parts))) > 0:
            parts.append(mixtures.read(number, 0, 0, min(wanted, mixtures.stored.infos[number].samples)))
    return np.resize(np.concatenate(parts), length)
