"""Made-up tunes with bars, chords, a key and tags, that need no download and no synthesiser."""

import numpy as np

from jaxslots.data.annotated.annotated_builder import AnnotatedBuilder, AnnotatedSong
from jaxslots.data.builder import Identity, Settings
from jaxslots.data.songs.toy_songs import toy_note
from jaxslots.data.splits import toy_seeds
from jaxslots.io import audio as audio_io
from jaxslots.io.audio import RATE
from jaxslots.music import harmony
from jaxslots.music.annotations import Annotations, Beat, Span
from jaxslots.music.instruments import NO_INSTRUMENT

_SECONDS = 8
# Of a major and of a minor key: each chord's root over the tonic, and whether it is minor.
_CADENCES = (((0, 0), (5, 0), (7, 0)), ((0, 1), (5, 1), (7, 0)))


class ToyTunes(AnnotatedBuilder):
    """Made-up tunes: a piano and a bass, some with drums and some with a flute."""

    def find(self, split: str, data: Settings) -> Identity:
        self.items, self.read = toy_seeds(split), lambda seed: toy_tune(seed, self.rate)
        return {"rate": self.rate}


def toy_tune(seed: int, rate: int = RATE, seconds: float = _SECONDS) -> AnnotatedSong:
    """A made-up cadence in a random key, meter and tempo, with its annotations."""
    rng, tags = np.random.default_rng(seed), ("drums",) * (seed % 2) + ("flute",) * (seed // 2 % 2)
    step, meter = rng.uniform(0.4, 0.6), int(rng.choice([3, 4, 4]))
    tonic, minor = rng.integers((12, 2)).tolist()
    sound, beats, chords = np.zeros(round(seconds * RATE), np.float32), [], []
    for number, time in enumerate(np.arange(0.1, seconds - step, step).tolist()):
        bar, position = divmod(number, meter)
        degree, third = _CADENCES[minor][(0, 1, 2, 0)[bar % 4]]
        root = (tonic + degree) % 12
        notes = [("piano", 55 + (root + tone + 5) % 12) for tone in (0, 4 - third, 7)]
        notes += [("bass", 33 + (root + 3) % 12)] * (position == 0)
        notes += [("drums", 42 if position else 36)] * ("drums" in tags)
        notes += [("flute", 74 + (root + 7 * (position % 2) - 2) % 12)] * ("flute" in tags)
        for name, pitch in notes:
            note = toy_note(rng, name, pitch, 0.9 * step)
            sound[round(time * RATE) :][: len(note)] += note
        beats.append(Beat(time, position + 1))
        chords.append(Span(time, time + step, harmony.TRIADS[12 * third + root]))
    labels = Annotations(
        tuple(beats), tuple(chords), (Span(0, seconds, harmony.TRIADS[12 * minor + tonic]),), tags
    )
    stems = {NO_INSTRUMENT: audio_io.resample(sound, RATE, rate)}
    return AnnotatedSong(f"tune-{seed}", stems, None, rate, annotations=labels)
